//! Sending a savepoint. Its files go to the client, so that a call names no path on the server.

use std::{fs::File, io::Read, sync::Arc};

use weir_proto::v1::SavepointResponse;

use super::responses::Responder;
use crate::{
    backend::Backend,
    base::{blocking, run_to_completion},
    error::Result,
    storage::{At, FORMAT_FILE, Folder},
};

const MESSAGE_BYTES: u64 = 1 << 20;

pub(super) async fn send(backend: Arc<dyn Backend>, responder: Responder<SavepointResponse>) -> Result<()> {
    // A client that goes away must not cut the checkpoint short.
    let savepoint = run_to_completion(async move { backend.savepoint().await }).await?;
    for source in &savepoint.files {
        let file = Arc::new(File::open(&source.path).at(&source.path)?);
        for start in (0..source.length).step_by(MESSAGE_BYTES as usize) {
            let file = Arc::clone(&file);
            let path = source.path.clone();
            let mut data = vec![0; MESSAGE_BYTES.min(source.length - start) as usize];
            let data = blocking(move || (&*file).read_exact(&mut data).at(&path).map(|()| data)).await?;
            responder.send(SavepointResponse { path: source.name.clone(), data: data.into() }).await;
        }
    }
    responder.send(SavepointResponse { path: FORMAT_FILE.into(), data: Folder::format().into() }).await;
    Ok(())
}

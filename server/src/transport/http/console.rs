//! The console's files, which are embedded in the binary.

use axum::{
    extract::Path,
    http::header::{CACHE_CONTROL, CONTENT_TYPE},
    response::IntoResponse,
};
use include_dir::{Dir, include_dir};
use tonic::Status;

use super::Result;

static FILES: Dir = include_dir!("$CARGO_MANIFEST_DIR/console");

pub(super) fn has(route: &str) -> bool {
    route == "/" || route.starts_with("/console/")
}

pub(super) async fn page() -> Result<impl IntoResponse> {
    file(Path("index.html".into())).await
}

pub(super) async fn file(Path(path): Path<String>) -> Result<impl IntoResponse> {
    let file = FILES.get_file(&path).ok_or_else(|| Status::not_found("the console has no such file"))?;
    let kind = match path.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/plain; charset=utf-8",
    };
    // Files of two versions must not mix after an upgrade.
    Ok(([(CONTENT_TYPE, kind), (CACHE_CONTROL, "no-cache")], file.contents()))
}

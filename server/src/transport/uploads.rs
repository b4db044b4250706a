//! The bound on requests that are being received: HTTP bodies and gRPC messages, which are buffered whole.
//!
//! A large one reserves its whole length before it is read on. It then never waits for memory again, so uploads cannot
//! deadlock, and one that stalls is ended by a timeout.

use std::{sync::Arc, time::Duration};

use axum::{
    body::{Body, Bytes, HttpBody},
    extract::{Request, State},
};
use futures::{TryStreamExt, stream};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, timeout},
};
use tonic::Status;

use super::{MAX_REQUEST_BYTES, http::is_grpc};

const TOTAL_BYTES: usize = 512 << 20;
/// A smaller upload needs no reservation, so that statements get through however busy the server is.
const SMALL_BYTES: usize = 64 << 10;
/// An upload fails if it waits this long for its reservation, or for its next bytes.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);
/// It also fails once it has waited this long in all, so that a trickle cannot keep a reservation.
const UPLOAD_TIMEOUT: Duration = Duration::from_mins(10);
/// A gRPC message begins with a flag, and its length in four bytes.
const PREFIX_BYTES: usize = 5;

#[derive(Clone)]
pub(super) struct Uploads {
    /// There is a permit for each byte that can be reserved.
    room: Arc<Semaphore>,
    stall_timeout: Duration,
}

impl Default for Uploads {
    fn default() -> Self {
        Self { room: Semaphore::new(TOTAL_BYTES).into(), stall_timeout: STALL_TIMEOUT }
    }
}

impl Uploads {
    pub(super) async fn limit(State(uploads): State<Self>, request: Request) -> Request {
        let is_grpc = is_grpc(request.headers());
        request.map(|body| {
            let framing = match body.size_hint().exact() {
                _ if is_grpc => Framing::Messages(Frames::default()),
                Some(0) => return body,
                length => Framing::Whole { length: length.map(|length| length as usize), received: 0 },
            };
            let upload = Upload { uploads, framing, reservation: None, waited: Duration::ZERO };
            Body::from_stream(stream::try_unfold(
                (upload, body.into_data_stream()),
                async |(mut upload, mut chunks)| {
                    // Tonic would take a cancelled call for the end of its requests, and end a backfill as if complete.
                    let next = async {
                        chunks.try_next().await.map_err(|error| Status::aborted(format!("the call broke off: {error}")))
                    };
                    Ok::<_, Status>(upload.receive(next).await?.map(|chunk| (chunk, (upload, chunks))))
                },
            ))
        })
    }
}

struct Upload {
    uploads: Uploads,
    framing: Framing,
    reservation: Option<OwnedSemaphorePermit>,
    /// How long the present body or message has waited for its client.
    waited: Duration,
}

enum Framing {
    Whole { length: Option<usize>, received: usize },
    Messages(Frames),
}

impl Upload {
    async fn receive(
        &mut self,
        next: impl Future<Output = Result<Option<Bytes>, Status>>,
    ) -> Result<Option<Bytes>, Status> {
        let length = match &self.framing {
            Framing::Whole { length: Some(length), .. } => Some(*length),
            Framing::Whole { received, .. } => Some(if *received > SMALL_BYTES { MAX_REQUEST_BYTES } else { 0 }),
            Framing::Messages(frames) => frames.open_length(),
        };
        // A producer may pause between two messages for as long as it likes.
        let chunk = match length {
            Some(length) => self.receive_part(length, next).await?,
            None => next.await?,
        };
        match (&mut self.framing, &chunk) {
            (Framing::Whole { received, .. }, Some(chunk)) => *received += chunk.len(),
            (Framing::Messages(frames), Some(chunk)) => {
                if frames.advance(chunk) {
                    self.reservation = None;
                    self.waited = Duration::ZERO;
                }
            }
            (_, None) => {}
        }
        Ok(chunk)
    }

    /// Waits for more of a body or a message of this `length`.
    async fn receive_part<T>(
        &mut self,
        length: usize,
        next: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Status> {
        let stall_timeout = self.uploads.stall_timeout;
        if length > SMALL_BYTES && self.reservation.is_none() {
            let room = Arc::clone(&self.uploads.room).acquire_many_owned(length.min(MAX_REQUEST_BYTES) as u32);
            let busy = |_| {
                Status::unavailable(format!("the server is receiving {} MiB already; try again", TOTAL_BYTES >> 20))
            };
            self.reservation = timeout(stall_timeout, room).await.map_err(busy)?.ok();
        }
        let began = Instant::now();
        let part = timeout(stall_timeout.min(UPLOAD_TIMEOUT.saturating_sub(self.waited)), next).await;
        // The server may have stopped asking for a while, as under back pressure, which must count for little.
        self.waited += began.elapsed().min(stall_timeout);
        part.map_err(|_| Status::deadline_exceeded("the request stalled or trickled half way; send it again"))?
    }
}

/// Follows the framing of gRPC messages through the chunks of a body.
#[derive(Default)]
struct Frames {
    /// The part of the open message's prefix that has come.
    prefix: Vec<u8>,
    /// How many bytes of the open message have come after its prefix.
    received: usize,
}

impl Frames {
    fn length(&self) -> Option<usize> {
        Some(u32::from_be_bytes(self.prefix.get(1..)?.try_into().ok()?) as usize)
    }

    /// Returns the length of the message that has begun and not ended, or 0 while that is unknown.
    fn open_length(&self) -> Option<usize> {
        (!self.prefix.is_empty()).then(|| self.length().unwrap_or(0))
    }

    /// Returns whether a message ends within `chunk`.
    fn advance(&mut self, mut chunk: &[u8]) -> bool {
        let mut has_ended = false;
        loop {
            let (prefix, rest) = chunk.split_at(chunk.len().min(PREFIX_BYTES - self.prefix.len()));
            self.prefix.extend(prefix);
            let Some(length) = self.length() else { return has_ended };
            let Some(after) = rest.get(length - self.received..) else {
                self.received += rest.len();
                return has_ended;
            };
            *self = Self::default();
            has_ended = true;
            chunk = after;
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::StreamExt;
    use tonic::Code;

    use super::*;

    #[test]
    fn messages_are_found_in_chunks_of_any_size() {
        let message = |length: u32| [&[0][..], &length.to_be_bytes(), &vec![7; length as usize]].concat();
        let bytes = [message(3), message(0), message(300)].concat();
        for size in 1..bytes.len() {
            let mut frames = Frames::default();
            let mut end = 0;
            for chunk in bytes.chunks(size) {
                let start = end;
                end += chunk.len();
                let boundaries = [8, 13, 318];
                assert_eq!(frames.advance(chunk), boundaries.iter().any(|at| (start + 1..=end).contains(at)));
                assert_eq!(frames.open_length().is_none(), boundaries.contains(&end));
                assert_eq!(frames.open_length() == Some(300), (18..318).contains(&end));
            }
        }
    }

    /// Returns a call that has sent `start` and then stalls.
    async fn stalled(uploads: &Uploads, start: &'static [u8]) -> axum::body::BodyDataStream {
        let chunks = stream::iter([Ok::<_, Status>(Bytes::from(start))]).chain(stream::pending());
        let request = Request::builder().header("content-type", "application/grpc").body(Body::from_stream(chunks));
        let mut chunks = Uploads::limit(State(uploads.clone()), request.unwrap()).await.into_body().into_data_stream();
        chunks.next().await.unwrap().unwrap();
        chunks
    }

    #[tokio::test]
    async fn stalled_messages_take_a_bounded_total_and_time_out() {
        let uploads = Uploads { stall_timeout: Duration::from_millis(20), ..Uploads::default() };
        let mut calls = Vec::new();
        for _ in 0..10 {
            let mut call = stalled(&uploads, &[0, 4, 0, 0, 0]).await;
            assert!(futures::poll!(call.next()).is_pending());
            calls.push(call);
        }
        assert_eq!(uploads.room.available_permits(), 0);
        for mut call in calls {
            let error = call.next().await.unwrap().unwrap_err();
            assert_eq!(Status::from_error(error.into()).code(), Code::DeadlineExceeded);
        }
        assert_eq!(uploads.room.available_permits(), TOTAL_BYTES);

        let mut between_messages = stalled(&uploads, &[0, 0, 0, 0, 0]).await;
        assert!(timeout(5 * uploads.stall_timeout, between_messages.next()).await.is_err());
    }
}

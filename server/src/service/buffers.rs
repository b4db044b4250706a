//! The bound on what all subscribers together keep in memory.
//!
//! A log can be read again, so a subscriber needs little of its own. It borrows a slot to read ahead from the disk, and
//! gives that back as soon as it stalls. It borrows another for each large message, and gets small messages while there
//! is none. So stalled subscribers neither add up nor keep the others waiting.

use std::{sync::Arc, time::Duration};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// This many subscribers at a time can hold a read of the archive, which has about a MiB or one batch.
const READ_SLOTS: usize = 16;
const LARGE_MESSAGES: usize = 64;
/// This is well under the 4 MiB that gRPC clients accept by default.
pub(super) const LARGE_MESSAGE_BYTES: usize = 1 << 20;
pub(super) const SMALL_MESSAGE_BYTES: usize = 8 << 10;
/// A subscriber that takes no message for this long gives up what it has read ahead.
pub(super) const STALL_TIMEOUT: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(super) struct Buffers {
    reads: Arc<Semaphore>,
    large_messages: Arc<Semaphore>,
}

impl Default for Buffers {
    fn default() -> Self {
        Self { reads: Semaphore::new(READ_SLOTS).into(), large_messages: Semaphore::new(LARGE_MESSAGES).into() }
    }
}

impl Buffers {
    pub(super) async fn read_slot(&self) -> Option<OwnedSemaphorePermit> {
        Arc::clone(&self.reads).acquire_owned().await.ok()
    }

    pub(super) fn large_message_slot(&self) -> Option<OwnedSemaphorePermit> {
        Arc::clone(&self.large_messages).try_acquire_owned().ok()
    }
}

//! A producer's resend buffer. Each batch stays until it is acknowledged, so that a new call can resume a broken one.

use std::{
    collections::VecDeque,
    sync::Arc,
    task::{Context, Poll},
};

use futures::{
    StreamExt,
    stream::{self, BoxStream, Fuse},
};
use parking_lot::Mutex;
use weir_proto::v1::IngestBatch;

use crate::Ack;

#[derive(Clone)]
pub(crate) struct Outbox(Arc<Mutex<State>>);

struct State {
    input: Fuse<BoxStream<'static, IngestBatch>>,
    unacknowledged: VecDeque<IngestBatch>,
    /// The last acknowledged batch that had a header. A new call sends it again, because the server has forgotten it.
    header: Option<IngestBatch>,
    /// The source of the last acknowledged batch, and the line after it.
    next_line: Option<(String, u64)>,
    /// The number of the latest call. Only that call may take batches from `input`.
    call: u64,
}

impl Outbox {
    pub(crate) fn new(input: BoxStream<'static, IngestBatch>) -> Self {
        let state =
            State { input: input.fuse(), unacknowledged: VecDeque::new(), header: None, next_line: None, call: 0 };
        Self(Arc::new(Mutex::new(state)))
    }

    /// Returns the batches for a new call: the header, the unacknowledged batches, and then the rest of the input.
    pub(crate) fn for_new_call(&self) -> BoxStream<'static, IngestBatch> {
        let mut state = self.0.lock();
        state.call += 1;
        let outbox = self.clone();
        let call = state.call;
        let mut next_line = state.next_line.clone();
        let continue_line_numbers = move |mut batch: IngestBatch| {
            if let Some((_, line)) =
                next_line.take().filter(|(source, _)| *source == batch.source && batch.first_line == 0)
            {
                batch.first_line = line;
            }
            batch
        };
        let new = stream::poll_fn(move |context| outbox.0.lock().poll_input(call, context));
        let rest = stream::iter(state.unacknowledged.clone()).chain(new).map(continue_line_numbers);
        stream::iter(state.header.clone()).chain(rest).boxed()
    }

    /// Removes the batch that `ack` is for. Returns false if that batch was already acknowledged.
    pub(crate) fn acknowledge(&self, ack: &Ack) -> bool {
        let mut state = self.0.lock();
        let Some(batch) = state.unacknowledged.pop_front_if(|batch| batch.sequence == ack.sequence) else {
            return false;
        };
        state.header.take_if(|header| header.source != batch.source || batch.first_line == 1);
        state.next_line = Some((batch.source.clone(), ack.next_line));
        if ack.has_header {
            state.header = Some(batch);
        }
        true
    }

    /// Whether every batch was acknowledged.
    pub(crate) fn is_done(&self) -> bool {
        let state = self.0.lock();
        state.input.is_done() && state.unacknowledged.is_empty()
    }
}

impl State {
    fn poll_input(&mut self, call: u64, context: &mut Context) -> Poll<Option<IngestBatch>> {
        if call != self.call {
            return Poll::Ready(None);
        }
        self.input
            .poll_next_unpin(context)
            .map(|batch| batch.inspect(|batch| self.unacknowledged.push_back(batch.clone())))
    }
}

//! Polling where a stream's partitions end. Only the broker can tell that a partition has nothing to read.

use std::{
    collections::{HashMap, hash_map::Entry::Vacant},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use weir_engine::Definition;

use super::{
    daemon::{Daemon, Stop},
    definitions::{Definitions, Entry},
    kafka::Kafka,
};
use crate::{
    connector::{Bound, count_partitions},
    error::{Error, Result},
    runtime::Resources,
};

const PERIOD: Duration = Duration::from_millis(200);
/// The partitions of a source are counted in one round of this many.
const ROUNDS_PER_COUNT: u64 = 10;

/// The last answer, `None` before the first, or why there is none now.
pub(super) type PollResult = Arc<Mutex<Result<Option<Ends>, String>>>;

#[derive(Clone)]
pub(super) struct Ends {
    /// A source can have more partitions here than its stream has yet.
    pub(super) committed: Arc<[i64]>,
    /// The ends with open transactions, behind which committed messages may wait.
    pub(super) written: Arc<[i64]>,
    pub(super) asked: Instant,
}

/// A poller for each stream that has a source or a timeout, by the stream's id.
#[derive(Default)]
pub(super) struct Pollers(HashMap<u64, (Arc<Definition>, PollResult, Daemon)>);

impl Pollers {
    /// Starts the pollers that `definitions` need, stops the others, and returns where each puts its results.
    pub(super) fn keep_for(
        &mut self,
        definitions: &Definitions,
        kafka: &Arc<Kafka>,
        resources: &Resources,
    ) -> Result<HashMap<u64, PollResult>> {
        // An altered stream gets a new poller, which has its new options.
        self.0
            .retain(|&id, (polled, ..)| definitions.get(id).is_some_and(|stream| stream.definition.sql == polled.sql));
        for stream in definitions.streams().filter(|stream| stream.state.source.is_some() || has_timeout(stream)) {
            if let Vacant(place) = self.0.entry(stream.id) {
                let (result, daemon) = start(Arc::clone(stream), Arc::clone(kafka), resources.clone())?;
                place.insert((Arc::clone(&stream.definition), result, daemon));
            }
        }
        Ok(self.0.iter().map(|(&id, (_, result, _))| (id, Arc::clone(result))).collect())
    }
}

fn has_timeout(stream: &Entry) -> bool {
    stream.stream().is_some_and(|stream| stream.options().has_timeout())
}

fn start(stream: Arc<Entry>, kafka: Arc<Kafka>, resources: Resources) -> Result<(PollResult, Daemon)> {
    let result: PollResult = Arc::new(Mutex::new(Ok(None)));
    let shared = Arc::clone(&result);
    let has_source = stream.state.source.is_some();
    let mut count = stream.partitions();
    let session = move |stop: &Stop| {
        let mut poll = || {
            let mut connection = kafka.connect(&stream, &resources)?;
            for round in (0..).take_while(|_| !stop.is_due()) {
                if has_source && round % ROUNDS_PER_COUNT == 0 {
                    count = count_partitions(&mut *connection, stream.rows_topic(), count)?;
                }
                let asked = Instant::now();
                let committed: Arc<[i64]> = connection.offsets(count, Bound::Committed)?.into();
                // Only timeouts need these, and producers' rows are never written in transactions.
                let written = match has_source && has_timeout(&stream) {
                    true => connection.offsets(count, Bound::Written)?.into(),
                    false => Arc::clone(&committed),
                };
                *shared.lock() = Ok(Some(Ends { committed, written, asked }));
                stop.sleep(PERIOD);
            }
            Ok(())
        };
        poll().inspect_err(|error: &Error| *shared.lock() = Err(error.to_string()))
    };
    Ok((result, Daemon::spawn("poller".into(), session)?))
}

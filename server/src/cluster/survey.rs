//! Asking where a stream's partitions end. Only the broker can tell that one has nothing to read.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rdkafka::{ClientConfig, Offset};

use super::{
    board::View,
    daemon::{Daemon, Stop},
    definitions::Member,
    kafka::Kafka,
};
use crate::{
    connector::kafka::{Scout, config, group},
    error::{Error, Result},
    query::Resources,
};

const PERIOD: Duration = Duration::from_millis(200);
/// The partitions are counted in one round of this many.
const ROUNDS_PER_COUNT: u64 = 10;

pub(super) struct Survey {
    findings: Arc<Mutex<Findings>>,
    _daemon: Daemon,
}

#[derive(Clone, Default)]
pub(super) struct Findings {
    /// With open transactions, and with when the broker was asked. `None` while it does not answer.
    pub(super) ends: Option<(Vec<i64>, Instant)>,
    pub(super) trouble: Option<String>,
}

/// How to reach the rows of a stream or a query.
pub(super) fn client_of(member: &Member, kafka: &Kafka, resources: &Resources) -> Result<ClientConfig> {
    let Some(source) = member.kafka() else { return Ok(kafka.config.clone()) };
    Ok(config(&source.topic, resources.allowed_folder.as_deref())?
        .set("group.id", group(source, member.name(), false))
        .clone())
}

impl Survey {
    /// Those that the definitions of `view` need. The ones that it has go on.
    pub(super) fn of_all(view: &View, kafka: &Arc<Kafka>, resources: &Resources) -> Result<HashMap<u64, Arc<Self>>> {
        let has_timeout = |stream: &Member| stream.rules().is_some_and(|rules| rules.options().has_timeout());
        let survey = |stream: &Arc<Member>| {
            let start = || Self::start(Arc::clone(stream), Arc::clone(kafka), resources.clone()).map(Arc::new);
            Ok((stream.entry.id, view.surveys.get(&stream.entry.id).cloned().map_or_else(start, Ok)?))
        };
        view.definitions
            .streams()
            .filter(|stream| stream.kafka().is_some() || has_timeout(stream))
            .map(survey)
            .collect()
    }

    fn start(stream: Arc<Member>, kafka: Arc<Kafka>, resources: Resources) -> Result<Self> {
        let findings = Arc::<Mutex<Findings>>::default();
        let shared = Arc::clone(&findings);
        let session = move |stop: &Stop| {
            let outcome =
                client_of(&stream, &kafka, &resources).and_then(|config| watch(&stream, &config, &shared, stop));
            outcome.inspect_err(|error| *shared.lock() = Findings { ends: None, trouble: Some(error.to_string()) })
        };
        Ok(Self { findings, _daemon: Daemon::spawn("survey".into(), session)? })
    }

    pub(super) fn findings(&self) -> Findings {
        self.findings.lock().clone()
    }
}

fn watch(stream: &Member, config: &ClientConfig, findings: &Mutex<Findings>, stop: &Stop) -> Result<()> {
    let (scout, known) = (Scout::of_uncommitted(config, stream.rows(0).0)?, stream.partitions());
    let mut count = known;
    for round in (0..).take_while(|_| !stop.is_due()) {
        if stream.kafka().is_some() && round % ROUNDS_PER_COUNT == 0 {
            count = scout.partitions()?;
        }
        if count < known {
            return Err(Error::TopicRewound(scout.topic));
        }
        let trouble = (count > known).then(|| {
            format!(
                "the topic {} has {count} partitions now, and the stream reads {known}; replace the stream",
                scout.topic
            )
        });
        let asked = Instant::now();
        let ends = Some((scout.bounds(known, Offset::End)?, asked));
        *findings.lock() = Findings { ends, trouble };
        stop.sleep(PERIOD);
    }
    Ok(())
}

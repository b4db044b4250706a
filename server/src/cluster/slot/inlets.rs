//! Reading for a slot's feeds. One that fails shows why and is tried again, while the others go on.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use rdkafka::Message;
use weir_formats::Messages;

use super::{
    feed::{Feed, Taken},
    machine::{Input, Machine},
};
use crate::{
    cluster::{
        kafka::{Inlet, Kafka, payload},
        stored::FeedId,
        survey::client_of,
    },
    error::{Error, Result},
    query::Resources,
};

const RETRY_PERIOD: Duration = Duration::from_secs(1);
const TELLING_PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Inlets(BTreeMap<FeedId, Line>);

enum Line {
    Open(Open),
    Failed(Instant),
}

struct Open {
    inlet: Inlet,
    since: Instant,
    /// For a stream from Kafka: what its consumer group was last told, and when.
    told: Option<(i64, Instant)>,
}

impl Inlets {
    pub(super) fn take(&mut self, machine: &Machine, kafka: &Kafka, resources: &Resources) -> Vec<Input> {
        let (mut before, mut inputs) = (std::mem::take(&mut self.0), Vec::new());
        for (feed, end) in machine.open_feeds() {
            let id = feed.stored.id;
            let open = match before.remove(&id) {
                Some(Line::Open(open)) => Ok(open),
                Some(Line::Failed(at)) if at.elapsed() < RETRY_PERIOD => {
                    self.0.insert(id, Line::Failed(at));
                    continue;
                }
                _ => Open::new(feed, kafka, resources),
            };
            match open.and_then(|mut open| Ok((open.take(feed, end)?, open))) {
                Ok((input, open)) => {
                    // A new client has not failed yet only because it has not tried.
                    if feed.stored.trouble.is_some() && (input.is_some() || open.since.elapsed() >= RETRY_PERIOD) {
                        inputs.push(Input::Trouble(id, None));
                    }
                    inputs.extend(input);
                    self.0.insert(id, Line::Open(open));
                }
                Err(error) => {
                    inputs.push(Input::Trouble(id, Some(error)));
                    self.0.insert(id, Line::Failed(Instant::now()));
                }
            }
        }
        inputs
    }

    /// The offsets that count are in the status; these only inform lag tools. All that it has taken must be committed.
    pub(super) fn tell_groups(&mut self) {
        for line in self.0.values_mut() {
            if let Line::Open(Open { inlet, told: Some(told), .. }) = line
                && told.0 != inlet.position
                && told.1.elapsed() >= TELLING_PERIOD
            {
                inlet.tell_group();
                *told = (inlet.position, Instant::now());
            }
        }
    }
}

impl Open {
    fn new(feed: &Feed, kafka: &Kafka, resources: &Resources) -> Result<Self> {
        let (id, since) = (feed.stored.id, Instant::now());
        let (config, place) = (client_of(&feed.source, kafka, resources)?, feed.source.rows(id.partition as usize));
        let told = (id.reader == 0 && feed.source.kafka().is_some()).then_some((-1, since));
        Ok(Self { inlet: Inlet::open(&config, &place, feed.stored.offset)?, since, told })
    }

    fn take(&mut self, feed: &Feed, end: i64) -> Result<Option<Input>> {
        let (id, before, inlet) = (feed.stored.id, self.inlet.position, &mut self.inlet);
        if inlet.is_lost {
            let (place, first) = (feed.source.rows(id.partition as usize), inlet.first_offset()?);
            if before >= first {
                return Err(Error::TopicRewound(place.0));
            }
            return inlet.go_to(&place, first).map(|()| Some(Input::Lost(id, first)));
        }
        let taken = if feed.source.kafka().is_some() {
            let mut messages = Messages::new(id.partition as i32);
            inlet.take(end, Duration::ZERO, |message| {
                messages.push(message.offset(), message.timestamp().to_millis(), message.key(), message.payload());
            })?;
            Taken::Foreign(messages)
        } else {
            let mut messages = Vec::new();
            inlet.take(end, Duration::ZERO, |message| messages.push((message.offset(), payload(message))))?;
            Taken::Own(messages)
        };
        Ok((inlet.position != before).then_some(Input::Messages(id, taken, inlet.position)))
    }
}

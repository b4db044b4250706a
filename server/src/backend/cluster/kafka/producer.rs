//! Writes single messages outside a transaction, for all the producers of a node.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use rdkafka::{
    ClientConfig, ClientContext, Message,
    config::RDKafkaLogLevel,
    error::{KafkaError, KafkaResult, RDKafkaErrorCode},
    producer::{BaseRecord, DeliveryResult, ProducerContext, ThreadedProducer},
};
use tokio::sync::oneshot;

use crate::{
    connector::kafka::{TopicPartition, failed},
    error::{Error, Result},
};

const FULL_QUEUE_PAUSE: Duration = Duration::from_millis(10);

pub(in crate::backend::cluster) struct SharedProducer {
    config: ClientConfig,
    /// The client is created for the first message, and again after a failure.
    producer: Mutex<Option<Arc<ThreadedProducer<DeliveryReports>>>>,
}

struct DeliveryReports;

impl ClientContext for DeliveryReports {
    /// Ignores the error, since the message that fails reports it too.
    fn error(&self, _: KafkaError, _: &str) {}

    fn log(&self, _: RDKafkaLogLevel, _: &str, _: &str) {}
}

impl ProducerContext for DeliveryReports {
    type DeliveryOpaque = Box<oneshot::Sender<KafkaResult<i64>>>;

    fn delivery(&self, outcome: &DeliveryResult, answer: Self::DeliveryOpaque) {
        let _ = answer.send(outcome.as_ref().map(Message::offset).map_err(|(error, _)| error.clone()));
    }
}

impl SharedProducer {
    pub(super) fn new(mut config: ClientConfig) -> Self {
        config.set("enable.idempotence", "true").set("linger.ms", "0").set("message.timeout.ms", "30000");
        config.set("queue.buffering.max.kbytes", "65536").set("metadata.recovery.strategy", "none");
        // A request that follows a failed one can be out of sequence. librdkafka then starts a new epoch, in which the
        // broker takes a message again although it has stored it.
        config.set("max.in.flight", "1");
        Self { config, producer: Mutex::default() }
    }

    /// Writes `payload`, and returns its offset.
    pub(in crate::backend::cluster) async fn send(
        &self,
        (topic, partition): &TopicPartition,
        payload: &[u8],
    ) -> Result<i64> {
        let producer = self.producer()?;
        let outcome = loop {
            let (answer, delivery) = oneshot::channel();
            let record =
                BaseRecord::<(), _, _>::with_opaque_to(topic, answer.into()).partition(*partition).payload(payload);
            match producer.send(record).map_err(|(error, _)| error) {
                Ok(()) => break delivery.await.unwrap_or(Err(KafkaError::Canceled)),
                Err(KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull)) => {
                    tokio::time::sleep(FULL_QUEUE_PAUSE).await
                }
                Err(error) => break Err(error),
            }
        };
        outcome.map_err(|error| {
            // Some errors leave a client unusable, so it is replaced. Closing it blocks.
            let unfit = (producer, self.producer.lock().take());
            tokio::task::spawn_blocking(move || drop(unfit));
            Error::Cluster(format!("cannot write to the topic {topic}: {error}"))
        })
    }

    fn producer(&self) -> Result<Arc<ThreadedProducer<DeliveryReports>>> {
        let make = || self.config.create_with_context(DeliveryReports).map(Arc::new);
        let mut shared = self.producer.lock();
        let producer = shared.take().map_or_else(make, Ok).map_err(failed("make a Kafka client"))?;
        Ok(Arc::clone(shared.insert(producer)))
    }
}

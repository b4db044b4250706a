//! A transactional producer.
//!
//! librdkafka distinguishes retriable, abortable and fatal errors, but here all of them end the session. The next
//! producer with the same id fences this one, and has its open transaction decided.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::{
    ClientConfig, ClientContext, Message, TopicPartitionList,
    config::RDKafkaLogLevel,
    consumer::ConsumerGroupMetadata,
    error::{KafkaError, RDKafkaErrorCode},
    producer::{BaseProducer, BaseRecord, DeliveryResult, Producer, ProducerContext},
};

use super::{TIMEOUT, failed};
use crate::error::{Error, Result};

/// Consumers wait this long for a transaction whose server died and does not come back.
const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(30);
pub(super) const BATCH_BYTES: usize = 256 << 10;
const POLL: Duration = Duration::from_millis(1);

pub(crate) struct Transactions(BaseProducer<FirstFailure>);

pub(crate) struct Transaction<'a> {
    producer: &'a BaseProducer<FirstFailure>,
    deadline: Instant,
}

/// Why the first message that was not delivered failed. Later ones fail only because it did.
#[derive(Default)]
struct FirstFailure(Mutex<Option<Error>>);

impl ClientContext for FirstFailure {
    /// Ignores the error, since the call or the message that fails reports it too.
    fn error(&self, _: KafkaError, _: &str) {}

    fn log(&self, _: RDKafkaLogLevel, _: &str, _: &str) {}
}

impl ProducerContext for FirstFailure {
    type DeliveryOpaque = ();

    fn delivery(&self, outcome: &DeliveryResult, (): ()) {
        if let Err((error, message)) = outcome {
            self.0.lock().get_or_insert_with(|| refusal(error.clone(), message.topic(), message.payload_len()));
        }
    }
}

fn refusal(error: KafkaError, topic: &str, bytes: usize) -> Error {
    use RDKafkaErrorCode::*;
    let (code, text) = match error.rdkafka_error_code() {
        Some(code @ MessageSizeTooLarge) => (code, too_large(topic, bytes)),
        Some(code @ (InvalidRecord | InvalidDifferentRecord)) => {
            (code, failed(&format!("write to the topic {topic}"))(error).to_string())
        }
        _ => return failed(&format!("write to the topic {topic}"))(error),
    };
    Error::Refused { text, code, bytes }
}

pub(super) fn too_large(topic: &str, bytes: usize) -> String {
    format!("the topic {topic} refuses a message of {bytes} bytes as too large; raise the topic's max.message.bytes")
}

impl Transactions {
    pub(crate) fn open(mut config: ClientConfig, id: &str) -> Result<Self> {
        config.set("transactional.id", id).set("transaction.timeout.ms", TRANSACTION_TIMEOUT.as_millis().to_string());
        // The topic's own limit decides what is too large, so raising that is enough.
        config.set("message.max.bytes", "100000000").set("linger.ms", "2");
        if config.get("batch.size").is_none() {
            config.set("batch.size", BATCH_BYTES.to_string());
        }
        // A producer that starts over at the bootstrap brokers loses its open requests. The next session does that.
        config.set("metadata.recovery.strategy", "none");
        // Keys go to the same partitions as from Java's producer.
        config.set("partitioner", "murmur2_random");
        let producer: BaseProducer<_> =
            config.create_with_context(FirstFailure::default()).map_err(failed("make a Kafka client"))?;
        producer.init_transactions(TIMEOUT).map_err(failed("begin with transactions"))?;
        Ok(Self(producer))
    }

    pub(crate) fn begin(&self) -> Result<Transaction<'_>> {
        self.0.begin_transaction().map_err(failed("begin a transaction"))?;
        Ok(Transaction { producer: &self.0, deadline: Instant::now() + TRANSACTION_TIMEOUT })
    }
}

impl Transaction<'_> {
    pub(crate) fn send(&self, mut record: BaseRecord<str, [u8]>) -> Result<()> {
        loop {
            record = match self.producer.send(record) {
                Ok(()) => return Ok(()),
                // In the second case an earlier message has failed, and polling brings its report, which has the cause.
                Err((KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull | RDKafkaErrorCode::State), record))
                    if self.producer.in_flight_count() > 0 =>
                {
                    record
                }
                Err((error, record)) => {
                    self.check()?;
                    return Err(refusal(error, record.topic, record.payload.map_or(0, <[u8]>::len)));
                }
            };
            self.poll()?;
        }
    }

    /// Commits the transaction, together with a consumer group's `offsets` if there are any.
    pub(crate) fn commit(self, offsets: Option<(&TopicPartitionList, &ConsumerGroupMetadata)>) -> Result<()> {
        // The library's own flush polls only ten times a second.
        while self.producer.in_flight_count() > 0 {
            self.poll()?;
        }
        // librdkafka refuses both calls once a message of the transaction has failed.
        let sent =
            offsets.map_or(Ok(()), |(next, group)| self.producer.send_offsets_to_transaction(next, group, TIMEOUT));
        let committed = sent.and_then(|()| self.producer.commit_transaction(TIMEOUT));
        committed.or_else(|error| self.check().and(Err(failed("commit a transaction")(error))))
    }

    fn poll(&self) -> Result<()> {
        self.producer.poll(POLL);
        // The messages after one that failed stay queued until the transaction is aborted.
        self.check()?;
        if Instant::now() > self.deadline {
            return Err(Error::Connector(format!(
                "the brokers did not take a transaction in {} s",
                TRANSACTION_TIMEOUT.as_secs()
            )));
        }
        Ok(())
    }

    fn check(&self) -> Result<()> {
        self.producer.context().0.lock().take().map_or(Ok(()), Err)
    }
}

//! Brokers and topics for the tests.

use std::{
    io::{BufRead, BufReader},
    path::PathBuf,
    process::{Child, Command, Stdio},
    time::Duration,
};

use rdkafka::{
    ClientConfig, Message, Offset, TopicPartitionList,
    admin::{AdminClient, AdminOptions, AlterConfig, NewPartitions, NewTopic, ResourceSpecifier, TopicReplication},
    client::DefaultClientContext,
    consumer::{BaseConsumer, Consumer},
    error::KafkaError,
    message::OwnedMessage,
    producer::{BaseProducer, BaseRecord, Producer},
};
use tempfile::TempDir;

use crate::{
    site::until,
    support::{ROOT, unused_address},
};

pub(super) const WAIT: Duration = Duration::from_secs(60);

/// A broker that belongs to one test, which may kill it. Its SASL and TLS listener is two ports above the plain one.
pub(super) struct Broker {
    pub(super) port: u16,
    /// The password for SASL PLAIN. Like the port, it can change between two starts.
    pub(super) password: &'static str,
    /// The variable that tells `scripts/kafka` what kind of broker this is.
    mode: (&'static str, String),
    folder: TempDir,
    process: Option<Child>,
}

impl Broker {
    pub(super) fn new() -> Self {
        let mut broker = Self::stopped(unused_ports(), ("KAFKA_SASL", "1".into()));
        broker.start();
        broker
    }

    /// Starts three brokers that keep three replicas of each topic. See `scripts/kafka` for their ports.
    pub(super) fn three() -> [Self; 3] {
        let ports = [(); 3].map(|()| unused_ports());
        let peers = ports.map(|port| port.to_string()).join(" ");
        let mut brokers = ports.map(|port| Self::stopped(port, ("KAFKA_PEERS", peers.clone())));
        std::thread::scope(|scope| {
            for broker in &mut brokers {
                scope.spawn(|| broker.start());
            }
        });
        brokers
    }

    fn stopped(port: u16, mode: (&'static str, String)) -> Self {
        Self { port, password: "weir-secret", mode, folder: TempDir::new().unwrap(), process: None }
    }

    pub(super) fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub(super) fn authority(&self) -> PathBuf {
        self.folder.path().join("ca.pem")
    }

    /// Returns the file with the first records of a topic's first partition.
    pub(super) fn first_segment(&self, topic: &str) -> PathBuf {
        self.folder.path().join(format!("data/{topic}-0/{:020}.log", 0))
    }

    pub(super) fn start(&mut self) {
        let mut command = Command::new(format!("{ROOT}/scripts/kafka"));
        command
            .arg(self.port.to_string())
            .arg(self.folder.path())
            .env(self.mode.0, &self.mode.1)
            .env("KAFKA_PLAIN_PASSWORD", self.password)
            .stdout(Stdio::piped());
        let process = self.process.insert(command.spawn().unwrap());
        let mut lines = BufReader::new(process.stdout.take().unwrap()).lines().map(Result::unwrap);
        lines.find(|line| line.contains("Kafka is ready")).expect("the broker did not start");
        std::thread::spawn(move || lines.count());
    }

    pub(super) fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }
}

/// Returns the first of the four ports that a broker can use.
pub(super) fn unused_ports() -> u16 {
    let ports = std::iter::repeat_with(|| [(); 4].map(|()| unused_address()[10..].parse::<u16>().unwrap()));
    ports.into_iter().find(|ports| ports[3] == ports[0] + 3).unwrap()[0]
}

impl Drop for Broker {
    fn drop(&mut self) {
        self.kill();
    }
}

pub(super) struct Topic {
    pub(super) brokers: String,
    pub(super) name: String,
}

impl Topic {
    /// A new name on the broker that the tests share.
    pub(super) fn unmade() -> Self {
        let brokers = std::env::var("WEIR_TEST_KAFKA").expect("WEIR_TEST_KAFKA must name a broker");
        Self { brokers, name: format!("t{:x}", fastrand::u64(..)) }
    }

    pub(super) async fn new(partitions: i32) -> Self {
        let topic = Self::unmade();
        topic.make(partitions).await;
        topic
    }

    pub(super) fn options(&self) -> String {
        format!("connector = 'kafka', brokers = '{}', topic = '{}'", self.brokers, self.name)
    }

    pub(super) fn config(&self) -> ClientConfig {
        ClientConfig::new().set("bootstrap.servers", &self.brokers).clone()
    }

    /// The name of each topic on its broker, and how many partitions that has.
    pub(super) fn all(&self) -> Vec<(String, i32)> {
        let metadata = self.consumer("none").fetch_metadata(None, WAIT).unwrap();
        metadata.topics().iter().map(|topic| (topic.name().into(), topic.partitions().len() as i32)).collect()
    }

    /// Returns the leader of the first partition as an index into [`Broker::three`], if all its replicas are in sync.
    pub(super) fn settled_leader(&self) -> Option<usize> {
        let metadata = self.consumer("none").fetch_metadata(Some(&self.name), WAIT).unwrap();
        let partition = metadata.topics()[0].partitions().first()?;
        (partition.isr().len() == 3).then(|| partition.leader() as usize - 1)
    }

    fn admin(&self) -> AdminClient<DefaultClientContext> {
        self.config().create().unwrap()
    }

    pub(super) async fn make(&self, partitions: i32) {
        // A factor of -1 is the brokers' default.
        let topic = NewTopic::new(&self.name, partitions, TopicReplication::Fixed(-1));
        self.admin().create_topics([&topic], &AdminOptions::new()).await.unwrap().remove(0).unwrap();
        self.until_it_has(partitions).await;
    }

    pub(super) async fn grow(&self, partitions: i32) {
        let more = NewPartitions::new(&self.name, partitions as usize);
        self.admin().create_partitions([&more], &AdminOptions::new()).await.unwrap().remove(0).unwrap();
        self.until_it_has(partitions).await;
    }

    async fn until_it_has(&self, partitions: i32) {
        until(async || self.consumer("none").fetch_watermarks(&self.name, partitions - 1, WAIT / 60).is_ok()).await;
    }

    pub(super) async fn set(&self, settings: &[(&str, &str)]) {
        let change = AlterConfig::new(ResourceSpecifier::Topic(&self.name));
        let change = settings.iter().fold(change, |change, (name, value)| change.set(name, value));
        self.admin().alter_configs([&change], &AdminOptions::new()).await.unwrap().remove(0).unwrap();
    }

    pub(super) async fn setting(&self, name: &str) -> u64 {
        let described =
            self.admin().describe_configs([&ResourceSpecifier::Topic(&self.name)], &AdminOptions::new()).await;
        described.unwrap().remove(0).unwrap().get(name).unwrap().value.as_ref().unwrap().parse().unwrap()
    }

    pub(super) async fn delete(&self) {
        self.admin().delete_topics(&[&self.name], &AdminOptions::new()).await.unwrap().remove(0).unwrap();
    }

    pub(super) async fn delete_before(&self, offset: i64) {
        self.admin().delete_records(&self.list(1, Offset::Offset(offset)), &AdminOptions::new()).await.unwrap();
    }

    /// Sends messages, each of which is a partition and a value.
    pub(super) fn send<V: AsRef<[u8]>>(&self, messages: impl IntoIterator<Item = (i32, V)>) {
        self.send_with(&self.config().set("enable.idempotence", "true").create().unwrap(), messages);
    }

    pub(super) fn send_with<V: AsRef<[u8]>>(
        &self,
        producer: &BaseProducer,
        messages: impl IntoIterator<Item = (i32, V)>,
    ) {
        for (partition, value) in messages {
            producer.send(BaseRecord::<(), _>::to(&self.name).partition(partition).payload(value.as_ref())).unwrap();
        }
        producer.flush(WAIT).unwrap();
    }

    /// Returns a producer that is ready to begin a transaction. The topic's name is its transactional id.
    pub(super) fn transactional_producer(&self) -> BaseProducer {
        let producer: BaseProducer = self.config().set("transactional.id", &self.name).create().unwrap();
        producer.init_transactions(WAIT).unwrap();
        producer
    }

    fn consumer(&self, group: &str) -> BaseConsumer {
        let mut config = self.config();
        config.set("group.id", group).set("enable.auto.commit", "false").set("enable.partition.eof", "true");
        config.set("isolation.level", "read_committed").set("fetch.wait.max.ms", "10").create().unwrap()
    }

    fn list(&self, partitions: usize, offset: Offset) -> TopicPartitionList {
        let mut list = TopicPartitionList::new();
        list.add_partition_range(&self.name, 0, partitions as i32 - 1);
        list.set_all_offsets(offset).unwrap();
        list
    }

    /// Returns the offset that `group` has committed for the first partition.
    pub(super) fn committed(&self, group: &str) -> Offset {
        self.consumer(group).committed_offsets(self.list(1, Offset::Invalid), WAIT).unwrap().elements()[0].offset()
    }

    /// Finds the group of the sink that has written to this topic.
    pub(super) fn sink_group(&self) -> Option<String> {
        let groups = self.consumer("none").fetch_group_list(None, WAIT).unwrap();
        let mut names = groups.groups().iter().map(|group| group.name());
        names.find(|name| name.starts_with("weir-sink-") && self.committed(name) != Offset::Invalid).map(Into::into)
    }

    /// Returns a producer with an open transaction that has an offset of `group` pending.
    pub(super) fn leave_offset_pending(&self, group: &str) -> BaseProducer {
        let producer = self.transactional_producer();
        producer.begin_transaction().unwrap();
        let group = self.consumer(group).group_metadata().unwrap();
        producer.send_offsets_to_transaction(&self.list(1, Offset::Offset(0)), &group, WAIT).unwrap();
        producer
    }

    /// The committed values of a topic with one partition, each after its key and `=` if it has one.
    pub(super) fn read(&self) -> Vec<String> {
        let text = |message: &OwnedMessage| {
            let parts = [message.key(), message.payload()].into_iter().flatten().map(String::from_utf8_lossy);
            parts.collect::<Vec<_>>().join("=")
        };
        self.messages(0).0.iter().map(text).collect()
    }

    /// Returns the committed messages of a partition, and its end offset.
    pub(super) fn messages(&self, partition: i32) -> (Vec<OwnedMessage>, i64) {
        let consumer = self.consumer("none");
        let mut list = TopicPartitionList::new();
        let mut all = Vec::new();
        list.add_partition_offset(&self.name, partition, Offset::Beginning).unwrap();
        consumer.assign(&list).unwrap();
        loop {
            match consumer.poll(None) {
                Some(Ok(message)) => all.push(message.detach()),
                Some(Err(KafkaError::PartitionEOF(_))) => {
                    return (all, consumer.fetch_watermarks(&self.name, partition, WAIT).unwrap().1);
                }
                _ => {}
            }
        }
    }
}

//! The topics of a cluster of each format version, as `tests/stored` has them, must open and go on to the right
//! results.

use std::{collections::BTreeMap, fs::File, path::Path};

use flate2::{Compression, read::GzDecoder, write::GzEncoder};
use rdkafka::{
    Message,
    producer::{BaseProducer, BaseRecord, Producer},
};

use super::{Cluster, ONE_AT_A_TIME};
use crate::{
    durability::stored_folder::{SAME_RESULTS, VERSION_1, VERSION_2, assert_results, run_step},
    kafka::broker::{Broker, Topic, WAIT},
    support::ROOT,
};

const NAME: &str = "stored";
const STEPS: [&str; 3] = ["1_define", "2_change", "3_log"];
/// A message that fills the offset of a transaction marker. It reads as a stray chunk, or as a batch without rows.
const FILLER: &[u8] = &[0x18, 1];

/// For each partition of each topic, the offset, the key and the value of each message, and its end.
type Topics = BTreeMap<String, Vec<(Vec<(i64, Option<String>, Option<Vec<u8>>)>, i64)>>;

fn file(version: &str) -> std::path::PathBuf {
    Path::new(ROOT).join(version).join("topics.json.gz")
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn version_1_opens_and_goes_on() {
    assert_goes_on(VERSION_1, SAME_RESULTS).await;
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn version_2_opens_and_goes_on() {
    // Once for each new format version, whose file is then never written again.
    if std::env::var_os("WEIR_WRITE_TOPICS").is_some() {
        write_the_topics(VERSION_2).await;
    }
    assert_goes_on(VERSION_2, "").await;
}

/// Starts a cluster on the topics of `version`, which must reach the right results after the statements `first`.
async fn assert_goes_on(version: &str, first: &str) {
    // The topics name each other, so they need a broker of their own.
    let _turn = ONE_AT_A_TIME.lock().await;
    let broker = Broker::new();
    let topics: Topics = serde_json::from_reader(GzDecoder::new(File::open(file(version)).unwrap())).unwrap();
    for (name, partitions) in topics {
        let topic = Topic { brokers: broker.address(), name };
        topic.make(partitions.len() as i32).await;
        let producer: BaseProducer = topic.config().set("enable.idempotence", "true").create().unwrap();
        for (partition, (messages, end)) in (0..).zip(partitions) {
            for offset in 0..end {
                let message = messages.iter().find(|message| message.0 == offset);
                let (key, payload) =
                    message.map_or((None, Some(FILLER)), |(_, key, value)| (key.as_deref(), value.as_deref()));
                producer.send(BaseRecord { key, payload, ..BaseRecord::to(&topic.name).partition(partition) }).unwrap();
            }
        }
        producer.flush(WAIT).unwrap();
        // These topics were created with compaction, which would have refused the fillers.
        if [".catalog", ".status", ".state"].iter().any(|suffix| topic.name.ends_with(suffix)) {
            topic.set(&[("cleanup.policy", "compact")]).await;
        }
    }
    let ([restored, _other], [client, _]) =
        Cluster(Topic { brokers: broker.address(), name: NAME.into() }).start(&[]).await;
    client.execute(first).await.unwrap();
    run_step(&restored, version, "4_finish");
    assert_results(&restored, version);
}

async fn write_the_topics(version: &str) {
    let broker = Broker::new();
    let cluster = Cluster(Topic { brokers: broker.address(), name: NAME.into() });
    let ([node], _) = cluster.start(&[]).await;
    STEPS.into_iter().for_each(|step| _ = run_step(&node, version, step));
    node.run(ROOT.as_ref(), &["sql", "SHOW QUERIES"]).ok();
    drop(node);
    let mut topics = Topics::new();
    for (name, count) in cluster.0.all().into_iter().filter(|(name, _)| name.starts_with("weir.")) {
        let topic = Topic { brokers: broker.address(), name: name.clone() };
        let partition = |partition| {
            let (messages, end) = topic.messages(partition);
            let key = |key: &[u8]| String::from_utf8(key.into()).unwrap();
            (messages.iter().map(|it| (it.offset(), it.key().map(key), it.payload().map(Vec::from))).collect(), end)
        };
        topics.insert(name, (0..count).map(partition).collect());
    }
    serde_json::to_writer(GzEncoder::new(File::create_new(file(version)).unwrap(), Compression::best()), &topics)
        .unwrap();
}

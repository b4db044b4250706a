//! What only a bug can cause, and so no test of the binary can reach.

use std::num::NonZeroUsize;

use weir_engine::{Command, Script};

use super::*;
use crate::{
    backend::Phase,
    runtime::{MemoryPool, Purpose, Workers},
};

async fn define(sql: &str) -> Local {
    let workers = Workers::start(NonZeroUsize::MIN, Purpose::STREAMING).unwrap();
    let memory_pool = MemoryPool::new(None, std::env::temp_dir(), &workers);
    let local = Local::new(
        Resources { workers, memory_pool, environment: Default::default(), history: 1, is_private: false },
        1000,
    );
    let base = local.catalog().await;
    let (_, commands) = base.plan(&[Script { name: "", sql }], &[], &mut |_| unreachable!()).unwrap();
    let change = |command| if let Command::Change(change) = command { change } else { unreachable!() };
    let changes: Vec<_> = commands.into_iter().map(change).collect();
    let is_cancelled = &Default::default();
    let ddl = Ddl {
        base: &base,
        changes: &changes,
        notes: &[],
        later: &[],
        follows_others: false,
        role: "admin",
        is_cancelled,
    };
    local.define(ddl).await.unwrap();
    local
}

#[tokio::test]
async fn a_panic_in_a_task_faults_its_query_and_those_that_read_it() {
    let local = define(
        "CREATE STREAM e (v INT); CREATE QUERY q AS SELECT v FROM e;
         CREATE QUERY reader AS SELECT v FROM q; CREATE QUERY other AS SELECT v FROM e",
    )
    .await;
    let queries: Vec<_> = local.snapshot().queries().cloned().collect();
    let _task = queries[0]
        .writer
        .supervise(&local.snapshot().definitions.query("q").unwrap().definition, async { panic!("on purpose") });
    queries[1].results().ended().await;

    let statuses = local.queries(None, Freshness::CaughtUp).await.unwrap();
    let fault = "a bug in Weir: on purpose";
    assert!(statuses[0].phase == Phase::Faulted(fault.into()));
    assert!(matches!(&statuses[1].phase, Phase::Faulted(cause) if cause.ends_with(&format!("in its input: {fault}"))));
    assert!(statuses[2].phase == Phase::Running);
}

//! The definitions of a namespace at one moment, each with what runs for it.

use std::{collections::BTreeMap, sync::Arc};

use arrow::array::RecordBatch;
use weir_engine::{Catalog, Definition};
use weir_formats::ipc;

use crate::{
    error::{Error, Result},
    ledger::Ledger,
    log::Position,
    query::Query,
    storage::stored::{self, Earlier, Head},
    stream::Stream,
    task::Task,
};

/// Changes are made on a copy, which then takes its place. A member's tasks stop with the last copy that has it.
#[derive(Clone, Default)]
pub(crate) struct Contents {
    /// While a script runs, it can be behind the members.
    pub(super) catalog: Catalog,
    /// Each comes after those that it reads.
    pub(super) members: Vec<Arc<Member>>,
    /// Where the offsets of what was dropped would have gone on, by its title in lower case.
    pub(super) next_offsets: BTreeMap<String, Head>,
    pub(super) last_id: u64,
}

pub(super) struct Member {
    pub(super) id: u64,
    pub(super) definition: Arc<Definition>,
    pub(super) running: Running,
    pub(super) _tasks: Vec<Task>,
}

pub(super) enum Running {
    Stream(Arc<Stream>),
    /// With where it began in each source.
    Query(Arc<Query>, Vec<Position>),
    Nothing,
}

impl Member {
    pub(super) fn ledger(&self) -> Option<&Arc<Ledger>> {
        match &self.running {
            Running::Stream(stream) => Some(&stream.ledger),
            Running::Query(query, _) => Some(&query.ledger),
            Running::Nothing => None,
        }
    }

    pub(super) fn stored(&self) -> Result<stored::Definition> {
        let (sql, sql_version) = (self.definition.sql.clone(), self.definition.sql_version.number());
        let mut stored = stored::Definition { id: self.id, sql, sql_version, ..Default::default() };
        if let Running::Query(query, starts) = &self.running {
            let earlier = |ledger: &Arc<Ledger>| {
                let columns = ipc::encode(&RecordBatch::new_empty(Arc::clone(&ledger.rows.columns)))?;
                Ok(Earlier { id: ledger.id(), columns })
            };
            (stored.starts, stored.earlier) =
                (starts.clone(), query.earlier.iter().map(earlier).collect::<Result<_>>()?);
        }
        Ok(stored)
    }
}

impl Contents {
    pub(super) fn position(&self, name: &str) -> Option<usize> {
        let name = name.to_lowercase();
        self.members.iter().position(|member| member.definition.name().to_lowercase() == name)
    }

    fn running(&self, name: &str) -> Option<&Running> {
        Some(&self.members[self.position(name)?].running)
    }

    pub(super) fn stream(&self, name: &str) -> Result<&Arc<Stream>> {
        let Some(Running::Stream(stream)) = self.running(name) else {
            return Err(Error::not_a(&self.catalog, name, "stream"));
        };
        Ok(stream)
    }

    pub(super) fn query(&self, name: &str) -> Result<&Arc<Query>> {
        let Some(Running::Query(query, _)) = self.running(name) else {
            return Err(Error::not_a(&self.catalog, name, "query"));
        };
        Ok(query)
    }

    /// Where the query `name` began in each of its sources.
    pub(crate) fn starts(&self, name: &str) -> &[Position] {
        let Some(Running::Query(_, starts)) = self.running(name) else { return &[] };
        starts
    }

    pub(crate) fn streams(&self) -> impl Iterator<Item = &Arc<Stream>> {
        self.members
            .iter()
            .filter_map(|member| if let Running::Stream(stream) = &member.running { Some(stream) } else { None })
    }

    pub(crate) fn queries(&self) -> impl Iterator<Item = &Arc<Query>> {
        self.members
            .iter()
            .filter_map(|member| if let Running::Query(query, _) = &member.running { Some(query) } else { None })
    }

    /// With those of replaced definitions. Each comes after those that it reads.
    pub(crate) fn ledgers(&self) -> impl Iterator<Item = &Arc<Ledger>> {
        self.queries().flat_map(|query| &query.earlier).chain(self.members.iter().filter_map(|member| member.ledger()))
    }

    /// The ledger of each of a query's `sources`, and the names of the streams behind them.
    pub(super) fn sources(&self, sources: &[String]) -> Result<(Vec<Arc<Ledger>>, Vec<String>)> {
        let (mut ledgers, mut streams) = (Vec::new(), Vec::new());
        for source in sources {
            let (ledger, names) = match self.stream(source) {
                Ok(stream) => (&stream.ledger, std::slice::from_ref(source)),
                Err(_) => self.query(source).map(|query| (&query.ledger, query.streams.as_slice()))?,
            };
            ledgers.push(Arc::clone(ledger));
            streams.extend_from_slice(names);
        }
        streams.sort();
        streams.dedup();
        Ok((ledgers, streams))
    }
}

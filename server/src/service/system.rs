//! The rows of the tables under `system.`. The engine has their columns.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, RecordBatch, UInt64Array};
use weir_engine::{Catalog, Definition, OperatorMetrics, SystemTable, type_name};

use super::{
    report,
    show::{counts, flags, texts, times},
};
use crate::{
    backend::{Backend, Freshness, Phase, QueryStatus, SinkStatus},
    connector::sink_of,
    error::Result,
    storage::format::ChangeRecord,
};

/// A row of `system.selects`.
pub(super) struct RunningSelect {
    pub(super) id: u64,
    pub(super) started_at: i64,
    pub(super) seconds: f64,
    pub(super) state: &'static str,
    pub(super) sql: String,
}

/// Returns the rows of `table`. `selects` are those that run in the namespace of `backend`.
pub(super) async fn rows(table: SystemTable, backend: &dyn Backend, selects: &[RunningSelect]) -> Result<RecordBatch> {
    let columns = match table {
        SystemTable::Changes => changes(&backend.changes().await),
        SystemTable::Columns => columns(backend.catalog().await.definitions()),
        SystemTable::Objects => {
            let catalog = backend.catalog().await;
            backend.resources().workers.run(move || Ok(objects(&catalog))).await?
        }
        SystemTable::Operators => operators(&measured_queries(backend).await?),
        SystemTable::Queries => queries(&measured_queries(backend).await?),
        SystemTable::Selects => running(selects),
        SystemTable::Sinks => sinks(&backend.queries(None, Freshness::Current).await?)?,
    };
    Ok(RecordBatch::try_new(table.columns(), columns)?)
}

/// Returns the queries with the figures of their operators, which cover the rows that were acknowledged before.
pub(super) async fn measured_queries(backend: &dyn Backend) -> Result<Vec<QueryStatus>> {
    backend.queries(None, Freshness::CaughtUp).await?;
    Ok(backend.figures().await.queries)
}

fn changes(changes: &[ChangeRecord]) -> Vec<ArrayRef> {
    let each = || changes.iter();
    vec![
        times(each().map(|change| Some(change.changed_at))),
        texts(each().map(|change| change.role.clone())),
        texts(each().map(|change| change.action.clone())),
        texts(each().map(|change| change.kind.clone())),
        texts(each().map(|change| change.name.clone())),
        texts(each().map(|change| change.message.clone())),
    ]
}

fn columns(definitions: &[Arc<Definition>]) -> Vec<ArrayRef> {
    let each = || {
        definitions
            .iter()
            .flat_map(|of| of.columns().fields().iter().enumerate().map(move |(at, field)| (of, at, field)))
    };
    vec![
        texts(each().map(|(of, ..)| of.name().into())),
        counts(each().map(|(_, at, _)| at as u64 + 1)),
        texts(each().map(|(.., field)| field.name().clone())),
        texts(each().map(|(.., field)| type_name(field.data_type()))),
        flags(each().map(|(.., field)| field.is_nullable())),
        flags(each().map(|(of, at, _)| of.time_columns().contains(&at))),
    ]
}

fn objects(catalog: &Catalog) -> Vec<ArrayRef> {
    let definitions = catalog.definitions();
    let each = || definitions.iter();
    let uses = |definition: &Arc<Definition>| {
        let mut names = definition.uses.clone();
        names.sort();
        names.dedup();
        names.join(", ")
    };
    vec![
        counts(1..=definitions.len() as u64),
        texts(each().map(|definition| definition.name().into())),
        texts(each().map(|definition| definition.kind_name())),
        flags(each().map(|definition| definition.amendments.is_paused)),
        texts(each().map(uses)),
        texts(each().map(|definition| definition.shown_sql.clone())),
        texts(each().map(|definition| catalog.drift(definition).unwrap_or_default())),
    ]
}

fn operators(queries: &[QueryStatus]) -> Vec<ArrayRef> {
    let named = || queries.iter().flat_map(|query| query.operators.iter().map(move |it| (query.definition.name(), it)));
    let each = || named().map(|(_, operator)| operator);
    vec![
        texts(named().map(|(query, _)| query.into())),
        texts(each().map(|operator| operator.id.clone())),
        texts(each().map(|operator| operator.name.clone())),
        counts(each().map(|operator| operator.rows_in)),
        counts(each().map(|operator| operator.rows_out)),
        numbers(each().map(|operator| operator.cpu_time.as_secs_f64())),
        counts(each().map(|operator| operator.state_bytes as u64)),
    ]
}

fn queries(queries: &[QueryStatus]) -> Vec<ArrayRef> {
    let infos = Vec::from_iter(queries.iter().map(report::query_info));
    let each = || queries.iter();
    vec![
        texts(infos.iter().map(|info| info.name.clone())),
        texts(infos.iter().map(report::state_of)),
        counts(each().map(|query| query.input_rows)),
        counts(infos.iter().map(|info| info.rows)),
        counts(infos.iter().map(|info| info.late)),
        counts(infos.iter().map(|info| info.failed)),
        Arc::new(UInt64Array::from_iter(each().map(|query| query.backlog))),
        numbers(each().map(|query| cpu_seconds(&query.operators))),
        Arc::new(UInt64Array::from_iter(each().map(|query| query.state_bytes))),
        times(infos.iter().map(|info| info.watermark)),
        texts(infos.iter().map(|info| info.detail.clone())),
    ]
}

pub(super) fn cpu_seconds(operators: &[OperatorMetrics]) -> f64 {
    operators.iter().fold(0.0, |sum, operator| sum + operator.cpu_time.as_secs_f64())
}

fn running(selects: &[RunningSelect]) -> Vec<ArrayRef> {
    let each = || selects.iter();
    vec![
        counts(each().map(|select| select.id)),
        times(each().map(|select| Some(select.started_at))),
        numbers(each().map(|select| select.seconds)),
        texts(each().map(|select| select.state.into())),
        texts(each().map(|select| select.sql.clone())),
    ]
}

fn sinks(queries: &[QueryStatus]) -> Result<Vec<ArrayRef>> {
    let owned = || queries.iter().flat_map(|query| query.sinks.iter().map(move |sink| (query, sink)));
    let each = || owned().map(|(_, sink)| sink);
    let destination = |sink: &SinkStatus| Ok(sink_of(sink.definition.sink())?.map(|it| it.destination()));
    let destinations: Vec<Option<String>> = each().map(destination).collect::<Result<_>>()?;
    let state = |(query, sink): (&QueryStatus, &SinkStatus)| match () {
        () if sink.definition.is_paused_sink() => "paused",
        () if sink.last_error.is_some() => "failing",
        () if query.phase == Phase::Ended && sink.undelivered == 0 => "finished",
        () => "running",
    };
    Ok(vec![
        texts(each().map(|sink| sink.definition.name().into())),
        texts(owned().map(|(query, _)| query.definition.name().into())),
        texts(each().map(|sink| sink.definition.sink().map_or("", |options| options.connector()).into())),
        texts(destinations.into_iter().map(Option::unwrap_or_default)),
        texts(owned().map(|owned| state(owned).into())),
        counts(each().map(|sink| sink.offset)),
        counts(each().map(|sink| sink.undelivered)),
        texts(each().map(|sink| sink.last_error.clone().unwrap_or_default())),
    ])
}

fn numbers(values: impl Iterator<Item = f64>) -> ArrayRef {
    Arc::new(Float64Array::from_iter_values(values))
}

//! Planning the statements that leave the catalog as it is.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};

use super::Planner;
use crate::{
    catalog::{Action, Body, Definition, QueryOptions, Select, Stream, dropped, options, stream::column_named, system},
    error::{Error, Result, suggestion},
    plan,
    sql::{
        self, Kind, Request, SqlVersion,
        ast::{self, Ident},
    },
    time::EVENT_TIMES,
    types::type_name,
};

impl Planner {
    pub(super) fn action(&self, request: Request, sql: String) -> Result<Action> {
        self.check_nothing_is_stale()?;
        Ok(match request {
            Request::Show(Kind::Stream) => Action::ShowStreams,
            Request::Show(Kind::Query) => Action::ShowQueries,
            Request::Show(Kind::Sink) => Action::ShowSinks,
            Request::Show(Kind::View) => {
                let views = self.catalog.definitions.iter().filter(|definition| definition.kind() == Kind::View);
                texts([("name", views.map(|view| view.name().into()).collect())])?
            }
            Request::ShowCheckpoints => Action::ShowCheckpoints,
            Request::ShowNodes => Action::ShowNodes,
            Request::ShowTasks => Action::ShowTasks,
            Request::ShowCreate(name) => {
                texts([("sql", self.find(&name)?.shown_sql.lines().map(Into::into).collect())])?
            }
            Request::Describe(name) => describe(self.find(&name)?)?,
            Request::ExplainName(name) => texts([("plan", self.find(&name)?.explain(&self.catalog)?)])?,
            Request::ExplainAnalyze(name) => match self.find(&name)? {
                query if query.query().is_some() => Action::ExplainAnalyze(Arc::clone(query)),
                other => {
                    let message = format!("the {} does not run as a query; EXPLAIN ANALYZE takes one", other.title());
                    return Err(Error::invalid(other.fault().unwrap_or(&message)).at(name.span.start));
                }
            },
            Request::Explain(query, options) => {
                let bound = plan::bind(query, &self.catalog.relations(), SqlVersion::CURRENT)?;
                let options = QueryOptions::new(options, self.catalog.connectors)?;
                texts([("plan", self.catalog.explain(&bound.streaming(options.settings)?.plan, &[]))])?
            }
            Request::Select(query) => Action::Select(self.select(query, sql)?),
            Request::Insert { stream, columns, rows } => self.insert(&stream, &columns, rows)?,
            Request::Advance { stream, to } => self.advance(&stream, *to)?,
            Request::Finish(stream) => Action::Finish(self.stream(&stream)?.0),
            Request::Cancel(id) => Action::Cancel(id),
        })
    }

    fn stream(&self, name: &Ident) -> Result<(String, &Stream)> {
        let definition = self.find(name)?;
        match &definition.body {
            Body::Stream(stream) => Ok((definition.name().into(), stream)),
            _ if let Some(fault) = definition.fault() => Err(Error::invalid(fault).at(name.span.start)),
            _ => Err(Error::invalid(format!("the {} is not a stream", definition.title())).at(name.span.start)),
        }
    }

    fn select(&self, query: Box<ast::Query>, sql: String) -> Result<Select> {
        let mut relations = self.catalog.relations();
        relations.extend(self.catalog.definitions.iter().filter_map(|definition| dropped::relation(definition)));
        relations.extend(system::relations());
        Select::new(&plan::bind(query, &relations, SqlVersion::CURRENT)?, sql)
    }

    fn insert(&self, stream: &Ident, columns: &[Ident], mut rows: Box<ast::Query>) -> Result<Action> {
        let (name, stream) = self.stream(stream)?;
        let declared: Vec<String> = stream.input().fields().iter().map(|field| field.name().clone()).collect();
        let known = |column: &Ident| {
            column_named(column, declared.iter().map(String::as_str)).map(|index| declared[index].clone()).ok_or_else(
                || {
                    let hint = suggestion(&column.value, declared.iter().map(String::as_str));
                    Error::invalid(format!("the stream {name} takes no column {column}{hint}")).at(column.span.start)
                },
            )
        };
        let columns: Vec<String> =
            if columns.is_empty() { declared.clone() } else { columns.iter().map(known).collect::<Result<_>>()? };
        for (index, column) in columns.iter().enumerate() {
            if stream.input().field_with_name(column).is_ok_and(|field| field.data_type().is_decimal()) {
                sql::keep_inserted_digits(&mut rows, index);
            }
        }
        // Any reader can see the statement in `system.selects`, but not every stream's rows.
        let rows = self.select(rows, format!("INSERT INTO {name} …"))?;
        if rows.width() != columns.len() {
            return Err(Error::invalid(format!(
                "the rows have {} values, for the columns {}",
                rows.width(),
                columns.join(", ")
            )));
        }
        Ok(Action::Insert(name, rows.renamed(&columns)))
    }

    fn advance(&self, stream: &Ident, to: ast::Expr) -> Result<Action> {
        let (name, stream) = self.stream(stream)?;
        if stream.event_time().is_none() {
            return Err(Error::invalid(format!("the stream {name} has no WATERMARK to advance")));
        }
        match plan::constant(to)?.as_ref().and_then(options::time) {
            Some(time) if EVENT_TIMES.contains(&time) => Ok(Action::Advance(name, time)),
            _ => Err(Error::invalid("ADVANCE STREAM needs a time, such as TIMESTAMP '2024-01-01 12:00:00'")),
        }
    }
}

fn describe(definition: &Definition) -> Result<Action> {
    let fields = definition.columns().fields();
    let note = |column: usize| match () {
        () if definition.relation.times.contains(&column) => "event time",
        () if !fields[column].is_nullable() => "not null",
        () => "",
    };
    texts([
        ("name", fields.iter().map(|field| field.name().clone()).collect()),
        ("type", fields.iter().map(|field| type_name(field.data_type())).collect()),
        ("note", (0..fields.len()).map(|column| note(column).into()).collect()),
    ])
}

fn texts<const N: usize>(columns: [(&str, Vec<String>); N]) -> Result<Action> {
    let columns = columns.map(|(name, values)| (name, Arc::new(StringArray::from(values)) as ArrayRef));
    Ok(Action::Answer(RecordBatch::try_from_iter(columns)?))
}

//! Checking a script's statements, one after the other, against a copy of the catalog.

use std::{collections::BTreeMap, sync::Arc};

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::common::ScalarValue;

use super::{
    Action, Body, Catalog, Change, Command, Definition, Loader, QueryOptions, Select, Stream, dropped,
    stream::column_named, system,
};
use crate::{
    error::{Error, ErrorKind, Result, suggestion},
    plan,
    sql::{
        self, Create, Kind, Request, Script, SqlVersion, Statement, Text, Variables,
        ast::{self, Ident},
    },
    time::{EVENT_TIMES, TIMESTAMP},
    types::type_name,
};

pub(super) struct Planner {
    catalog: Catalog,
    commands: Vec<Command>,
    /// The definitions that must be replaced too, each with the title of the replaced definition that it uses.
    stale: BTreeMap<String, String>,
}

impl Planner {
    pub(super) fn new(catalog: Catalog) -> Self {
        Self { catalog, commands: Vec::new(), stale: BTreeMap::new() }
    }

    pub(super) fn finish(self) -> Result<(Catalog, Vec<Command>)> {
        self.check_nothing_is_stale()?;
        Ok((self.catalog, self.commands))
    }

    pub(super) fn add_script(
        &mut self,
        script: Script,
        version: SqlVersion,
        variables: &mut Variables,
        load: &mut Loader,
    ) -> Result<()> {
        sql::for_each_statement(script, version, variables, |statement, text| self.add(statement, text, version, load))
    }

    fn add(&mut self, statement: Statement, text: Text, version: SqlVersion, load: &mut Loader) -> Result<()> {
        let command = match statement {
            Statement::Create(create) => Command::Change(self.create(create, text, version, load)?),
            Statement::Drop { name, if_exists: true, .. } if self.find(&name).is_err() => {
                Command::Change(Change::Nothing(format!("there is no {name}")))
            }
            Statement::Drop { kind, name, .. } => Command::Change(self.drop(kind, &name)?),
            Statement::Request(request) => Command::Action(self.action(request, text.shown)?),
        };
        self.commands.push(command);
        Ok(())
    }

    fn action(&self, request: Request, sql: String) -> Result<Action> {
        self.check_nothing_is_stale()?;
        Ok(match request {
            Request::Show(Kind::Stream) => Action::ShowStreams,
            Request::Show(Kind::Query) => Action::ShowQueries,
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
            Request::Explain(query, options) => {
                let bound = plan::bind(query, &self.catalog.relations(), SqlVersion::CURRENT)?;
                let options = QueryOptions::new(options, self.catalog.connectors)?;
                texts([("plan", self.catalog.explain(&bound.streaming(options.state_ttl)?.plan))])?
            }
            Request::Select(query) => Action::Select(self.select(query, sql)?),
            Request::Insert { stream, columns, rows } => self.insert(&stream, &columns, rows)?,
            Request::Advance { stream, to } => self.advance(&stream, *to)?,
            Request::Finish(stream) => Action::Finish(self.stream(&stream)?.0),
            Request::Cancel(id) => Action::Cancel(id),
        })
    }

    fn find(&self, name: &Ident) -> Result<&Arc<Definition>> {
        let found = self.catalog.get(&name.value).map_err(|error| error.at(name.span.start))?;
        if name.quote_style == Some('"') && found.name() != name.value {
            let message =
                format!("nothing is named {name}: in double quotes, case counts; did you mean {}?", found.name());
            return Err(Error::new(ErrorKind::NotFound, message).at(name.span.start));
        }
        Ok(found)
    }

    fn stream(&self, name: &Ident) -> Result<(String, &Stream)> {
        let definition = self.find(name)?;
        match &definition.body {
            Body::Stream(stream) => Ok((definition.name().into(), stream)),
            _ if let Some(fault) = definition.fault() => Err(Error::invalid(fault).at(name.span.start)),
            _ => Err(Error::invalid(format!("the {} is not a stream", definition.title())).at(name.span.start)),
        }
    }

    fn create(&mut self, create: Create, text: Text, version: SqlVersion, load: &mut Loader) -> Result<Change> {
        let old = self.catalog.get(&create.name.value).ok().cloned();
        if let Some(old) = &old {
            let was_stale = create.or_replace && self.stale.remove(old.name()).is_some();
            let is_same = old.is_made_by(&create, &self.catalog);
            if (is_same || create.if_not_exists) && !was_stale {
                return Ok(Change::Nothing(format!("{} is unchanged", old.title())));
            } else if !create.or_replace || old.kind() != create.body.kind() {
                let way_out = if old.kind() == create.body.kind() {
                    "CREATE OR REPLACE starts it afresh"
                } else {
                    "DROP it first"
                };
                let message = format!("{} exists with a different definition; {way_out}", old.title());
                return Err(Error::new(ErrorKind::AlreadyExists, message).at(create.name.span.start));
            }
            self.stale.extend(self.catalog.users(old.name()).into_iter().map(|user| (user, old.title())));
            self.catalog.remove(old.name());
        }
        if self.catalog.definitions.len() >= super::MAX_DEFINITIONS {
            let message = format!(
                "there are {} streams, views and queries, which is the limit; drop some",
                super::MAX_DEFINITIONS
            );
            return Err(Error::new(ErrorKind::Limit, message));
        }
        let definition = Arc::new(Definition::new(create, text, version, &self.catalog, load)?);
        // Using something stale could close a circle, and would break the order of the catalog.
        if let Some(used) = definition.uses.iter().find(|&used| self.is_or_uses_stale(used)) {
            return Err(Error::new(
                ErrorKind::InUse,
                format!("{used} uses something that this script replaces; replace it first"),
            ));
        }
        self.catalog.definitions.push(Arc::clone(&definition));
        Ok(if old.is_some() { Change::Replace(definition) } else { Change::Create(definition) })
    }

    fn is_or_uses_stale(&self, name: &str) -> bool {
        let uses_stale = |definition: &Arc<Definition>| definition.uses.iter().any(|used| self.is_or_uses_stale(used));
        !self.stale.is_empty() && (self.stale.contains_key(name) || self.catalog.get(name).is_ok_and(uses_stale))
    }

    fn check_nothing_is_stale(&self) -> Result<()> {
        let Some(replaced) = self.stale.values().next() else { return Ok(()) };
        let users: Vec<&str> =
            self.stale.iter().filter(|&(_, used)| used == replaced).map(|(user, _)| user.as_str()).collect();
        let way_out = "drop them first, or CREATE OR REPLACE them right after it in the same script";
        Err(Error::new(
            ErrorKind::InUse,
            format!("{replaced} cannot be replaced, as it is used by {}; {way_out}", users.join(", ")),
        ))
    }

    fn drop(&mut self, kind: Kind, name: &Ident) -> Result<Change> {
        let definition = Arc::clone(self.find(name)?);
        let actual = definition.kind();
        let users = self.catalog.users(definition.name());
        if actual != kind {
            let message = format!("{name} is a {actual}; write DROP {}", actual.to_string().to_uppercase());
            return Err(Error::invalid(message).at(name.span.start));
        } else if !users.is_empty() {
            let message = format!("{} is used by {}; drop them first", definition.title(), users.join(", "));
            return Err(Error::new(ErrorKind::InUse, message).at(name.span.start));
        }
        self.stale.remove(definition.name());
        self.catalog.remove(definition.name());
        Ok(Change::Drop(definition))
    }

    fn select(&self, query: Box<ast::Query>, sql: String) -> Result<Select> {
        let mut relations = self.catalog.relations();
        relations.extend(self.catalog.definitions.iter().filter_map(|definition| dropped::relation(definition)));
        relations.extend(system::relations()?);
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
        let time = plan::constant(to)?.filter(|time| !time.data_type().is_numeric());
        match time.and_then(|time| time.cast_to(&TIMESTAMP).ok()) {
            Some(ScalarValue::TimestampMicrosecond(Some(time), _)) if EVENT_TIMES.contains(&time) => {
                Ok(Action::Advance(name, time))
            }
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

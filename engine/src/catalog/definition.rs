//! One stream, table, view, query or sink.

use std::sync::Arc;

use arrow::{
    array::RecordBatch,
    datatypes::{Schema, SchemaRef},
};

use super::{
    Amendments, Catalog, ConnectorOptions, Loader, Query, QueryOptions, Retention, SinkStart, StoredStatement, Stream,
    options,
};
use crate::{
    Error, Result, SqlVersion,
    plan::{self, Bound, Relation, RelationKind, Settings, Streaming},
    sql::{Create, CreateBody, Fingerprint, Kind, Text, ast::Ident, parse_create},
};

const MAX_NAME_CHARS: usize = 128;

/// What a CREATE statement made.
#[derive(Clone)]
pub struct Definition {
    pub(super) relation: Arc<Relation>,
    /// The statement, with the values of its variables.
    pub sql: String,
    /// The statement without its secrets, for clients.
    pub shown_sql: String,
    /// The rules under which the statement is planned. They are stored with it.
    pub sql_version: SqlVersion,
    /// What is valid in the statement, but is unlikely to be meant.
    pub warnings: Vec<String>,
    /// What later statements have done to the definition.
    pub amendments: Amendments,
    pub(super) fingerprint: Fingerprint,
    /// The names of the definitions that the statement reads.
    pub uses: Vec<String>,
    /// The kind of definition, with its plan.
    pub body: Body,
}

/// The kinds of definition.
#[derive(Clone)]
pub enum Body {
    /// A stream takes rows from producers or from a connector.
    Stream(Arc<Stream>),
    /// A static table has rows that were read once from a file.
    Table(RecordBatch),
    /// A view runs as a part of each query that reads it.
    View(View),
    /// A query runs on its own, and has results.
    Query(Query),
    /// A sink delivers the results of a query.
    Sink(Sink),
    /// A stored definition that no longer plans does not run. It can be dropped or replaced.
    Unplannable(Unplannable),
}

/// What is known of a stored definition that no longer plans.
#[derive(Clone)]
pub struct Unplannable {
    kind: Kind,
    is_table: bool,
    /// Why the definition does not run, and what to do about it.
    fault: String,
}

/// A named SELECT.
#[derive(Clone)]
pub struct View(Box<Bound>);

/// A sink that CREATE SINK made.
#[derive(Clone)]
pub struct Sink {
    /// The name of the query whose results it takes.
    pub query: String,
    /// Its connector.
    pub options: ConnectorOptions,
    /// The first result that it takes.
    pub start: SinkStart,
}

impl Definition {
    pub(super) fn new(
        create: Create,
        text: Text,
        version: SqlVersion,
        amendments: Amendments,
        catalog: &Catalog,
        load: &mut Loader,
    ) -> Result<Self> {
        check_name(&create.name)?;
        let named = |columns, kind| Relation::new(create.name.value.clone(), columns, kind);
        let bind = |query| plan::bind(query, &amendments.view_of(catalog.relations())?, version);
        let (relation, bound, body) = match create.body {
            CreateBody::Stream(syntax) => {
                let stream = Stream::new(syntax, version, catalog.connectors)?;
                let columns = stream.columns();
                let instants = stream.instants.clone();
                let times = stream.event_time().into_iter().collect();
                let (kind, body) = match (&stream.options().path, stream.event_time()) {
                    (None, _) => (RelationKind::Stream, Body::Stream(Arc::new(stream))),
                    (Some(_), None) => {
                        let rows = load(&stream).map_err(Error::invalid)?;
                        (Relation::static_rows(&rows)?, Body::Table(rows))
                    }
                    (Some(_), Some(_)) => {
                        let way_out = "to read the file as a stream, leave out connector, path and format, and give it to --input";
                        return Err(Error::unsupported(format!("a static table has no WATERMARK; {way_out}")));
                    }
                };
                let first_names = amendments.first_columns.clone();
                (Relation { times, instants, first_names, ..named(columns, kind) }, None, body)
            }
            CreateBody::View(query) => {
                let bound = bind(query)?;
                let columns = bound.view_columns()?;
                let kind = RelationKind::View(bound.view_plan(&columns)?.into());
                let relation = Relation { instants: bound.instants.clone(), ..named(columns, kind) };
                (relation, Some(bound.clone()), Body::View(View(bound.into())))
            }
            CreateBody::Query(query, options) => {
                let bound = bind(query)?;
                let options = QueryOptions::new(options, catalog.connectors)?;
                let Streaming { plan, columns, times, streams } = bound.streaming(options.settings)?;
                let relation = Relation {
                    times,
                    instants: bound.instants.clone(),
                    streams,
                    ..named(columns, RelationKind::Query)
                };
                let query = Query { plan: Arc::new(plan), options };
                // Whatever could keep the query from starting must refuse the script instead.
                query.start(&crate::StateContext::default())?;
                (relation, Some(bound), Body::Query(query))
            }
            CreateBody::Sink(query, options) => {
                let source = catalog.get(&query.value).map_err(|error| error.at(query.span.start))?;
                if source.query().is_none() {
                    let way_out = format!("write CREATE QUERY name AS SELECT * FROM {query}, and give that the sink");
                    let not_a_query =
                        format!("a sink takes the results of a query, and not the {}; {way_out}", source.title());
                    return Err(Error::invalid(source.fault().unwrap_or(&not_a_query)).at(query.span.start));
                }
                let (options, start) = options::of_sink(options, catalog.connectors)?;
                let unreadable = format!("{} is a sink; read its query, {}", create.name, source.name());
                let relation = named(Arc::clone(source.columns()), RelationKind::Unreadable(unreadable));
                (relation, None, Body::Sink(Sink { query: source.name().into(), options, start }))
            }
        };
        let mut uses = bound.as_ref().map(|bound| bound.uses.clone()).unwrap_or_default();
        if let Body::Sink(sink) = &body {
            uses.push(sink.query.clone());
        }
        Ok(Self {
            relation: Arc::new(relation),
            sql: text.whole,
            shown_sql: text.shown,
            sql_version: version,
            warnings: bound.as_ref().map(Bound::warnings).transpose()?.unwrap_or_default(),
            fingerprint: create.fingerprint,
            amendments,
            uses,
            body,
        })
    }

    /// Returns the stand-in for a `stored` statement, whose planning failed for this `reason`.
    pub(super) fn unplannable(create: Create, text: Text, stored: &StoredStatement, reason: &str) -> Self {
        let kind = create.body.kind();
        let name = create.name.value;
        let way_out = "start the Weir that created it, or drop or replace it";
        let fault = format!("the stored {kind} {name} cannot be planned: {reason}; {way_out}");
        Self {
            relation: Arc::new(Relation::new(name, Schema::empty().into(), RelationKind::Unreadable(fault.clone()))),
            sql: text.whole,
            shown_sql: text.shown,
            sql_version: stored.sql_version,
            warnings: Vec::new(),
            fingerprint: create.fingerprint,
            amendments: stored.amendments.clone(),
            uses: Vec::new(),
            body: Body::Unplannable(Unplannable { kind, is_table: stored.table_rows.is_some(), fault }),
        }
    }

    /// Plans the text of a view, a query or a sink again, with these `amendments`.
    pub(super) fn planned_again(&self, amendments: Amendments, catalog: &Catalog) -> Result<Self> {
        let create = parse_create(&self.sql, self.sql_version)?;
        let text = Text { whole: self.sql.clone(), shown: self.shown_sql.clone() };
        Self::new(create, text, self.sql_version, amendments, catalog, &mut |_| Err(String::new()))
    }

    /// Adds the amendments that follow from this being the new form of `old`.
    pub(super) fn follow(&mut self, old: &Self) {
        self.amendments.remember_statement(&old.sql);
        if let [Body::Stream(old), Body::Stream(new)] = [&old.body, &self.body] {
            self.amendments.follow(old, new);
            Arc::make_mut(&mut self.relation).first_names.clone_from(&self.amendments.first_columns);
        }
    }

    /// Returns the plan, if the definition is a query.
    pub fn query(&self) -> Option<&Query> {
        if let Body::Query(query) = &self.body { Some(query) } else { None }
    }

    /// Returns the connector of a sink, or of the sink in a query's options.
    pub fn sink(&self) -> Option<&ConnectorOptions> {
        match &self.body {
            Body::Query(query) => query.options().sink.as_ref(),
            Body::Sink(sink) => Some(&sink.options),
            _ => None,
        }
    }

    /// Returns whether PAUSE SINK has stopped the definition. The sink among a paused query's options goes on.
    pub fn is_paused_sink(&self) -> bool {
        self.amendments.is_paused && self.query().is_none()
    }

    /// Returns the indices of the columns that hold an event time.
    pub fn time_columns(&self) -> &[usize] {
        &self.relation.times
    }

    /// Returns why the definition does not run, if it no longer plans.
    pub fn fault(&self) -> Option<&str> {
        if let Body::Unplannable(unplannable) = &self.body { Some(&unplannable.fault) } else { None }
    }

    /// Returns the name, as spelled in the statement.
    pub fn name(&self) -> &str {
        &self.relation.name
    }

    /// Returns the columns that a reader sees.
    pub fn columns(&self) -> &SchemaRef {
        &self.relation.columns
    }

    /// Returns `stream`, `table`, `view`, `query` or `sink`.
    pub fn kind_name(&self) -> String {
        let is_table = matches!(self.body, Body::Table(..) | Body::Unplannable(Unplannable { is_table: true, .. }));
        if is_table { "table".into() } else { self.kind().to_string() }
    }

    /// Returns the kind and the name, such as `stream disks`.
    pub fn title(&self) -> String {
        format!("{} {}", self.kind_name(), self.name())
    }

    /// Returns the bounds on the definition's retained rows.
    pub fn retention(&self) -> Retention {
        match &self.body {
            Body::Stream(stream) => stream.options().retention,
            Body::Query(query) => query.options().retention,
            Body::Table(..) | Body::View(_) | Body::Sink(_) | Body::Unplannable(_) => Retention::default(),
        }
    }

    /// Returns whether `create` says the same as the definition's statement.
    pub(super) fn is_made_by(&self, create: &Create, catalog: &Catalog) -> bool {
        let used = self.uses.iter().filter_map(|name| catalog.get(name).ok()).map(|used| used.columns());
        let case_counts = || used.chain([self.columns()]).any(|columns| plan::has_twins(columns));
        self.kind() == create.body.kind()
            && self.fingerprint.tokens == create.fingerprint.tokens
            && (self.fingerprint.backticked == create.fingerprint.backticked || !case_counts())
    }

    pub(super) fn kind(&self) -> Kind {
        match self.body {
            Body::Stream(_) | Body::Table(..) => Kind::Stream,
            Body::View(_) => Kind::View,
            Body::Query(_) => Kind::Query,
            Body::Sink(_) => Kind::Sink,
            Body::Unplannable(Unplannable { kind, .. }) => kind,
        }
    }

    pub(super) fn explain(&self, catalog: &Catalog) -> Result<Vec<String>> {
        match &self.body {
            Body::Stream(_) | Body::Table(..) | Body::Sink(_) => {
                Err(Error::invalid(format!("{} has no plan; try DESCRIBE", self.title())))
            }
            Body::View(View(bound)) => Ok(catalog.explain(&bound.streaming(Settings::default())?.plan, &[])),
            Body::Query(query) => Ok(catalog.explain(&query.plan, &[])),
            Body::Unplannable(unplannable) => Err(Error::invalid(&unplannable.fault)),
        }
    }
}

/// Names become file names, so they are kept to what is safe in one.
fn check_name(name: &Ident) -> Result<()> {
    let text = &name.value;
    let is_safe = text.chars().all(|character| character.is_alphanumeric() || matches!(character, '_' | '-'));
    if !is_safe || text.is_empty() || text.starts_with('-') || text.chars().count() > MAX_NAME_CHARS {
        let message = format!(
            "a name has 1 to {MAX_NAME_CHARS} letters, digits, underscores and hyphens; choose another than {name}"
        );
        return Err(Error::invalid(message).at(name.span.start));
    }
    Ok(())
}

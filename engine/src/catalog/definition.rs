//! One stream, view or query.

use std::sync::Arc;

use arrow::{
    array::RecordBatch,
    datatypes::{Schema, SchemaRef},
};

use super::{Catalog, Loader, QueryOptions, Retention, StoredStatement, Stream};
use crate::{
    Deployment, DistributedPlan, Error, Pipeline, PipelineState, Preview, Result, SqlVersion,
    pipeline::Plan,
    plan::{self, Bound, Relation, RelationKind, Streaming},
    sql::{Create, CreateBody, Fingerprint, Kind, Text, ast::Ident},
};

const MAX_NAME_CHARS: usize = 128;

/// What a CREATE statement made.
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
    fingerprint: Fingerprint,
    pub(super) uses: Vec<String>,
    /// The kind of definition, with its plan.
    pub body: Body,
}

/// The kinds of definition.
pub enum Body {
    /// A stream takes rows from producers or from a connector.
    Stream(Arc<Stream>),
    /// A static table has rows that were read once from a file.
    Table(RecordBatch),
    /// A view runs as a part of each query that reads it.
    View(View),
    /// A query runs on its own, and has results.
    Query(Query),
    /// A stored definition that no longer plans does not run. It can be dropped or replaced.
    Unplannable(Unplannable),
}

/// What is known of a stored definition that no longer plans.
pub struct Unplannable {
    kind: Kind,
    is_table: bool,
    /// Why the definition does not run, and what to do about it.
    fault: String,
}

/// A named SELECT.
pub struct View(Box<Bound>);

/// A planned continuous query.
#[derive(Clone)]
pub struct Query(Arc<Plan>, QueryOptions);

impl Query {
    /// Returns the streams and the queries that the query reads. A [`Pipeline`] knows them by their index here.
    pub fn sources(&self) -> &[String] {
        &self.0.sources
    }

    /// Returns the query's options.
    pub fn options(&self) -> &QueryOptions {
        &self.1
    }

    /// Returns whether the query filters rows, itself or in a view that it reads.
    pub fn has_filter(&self) -> bool {
        self.0.root.has_filter()
    }

    /// Starts a pipeline of the whole plan, without state.
    pub fn start(&self) -> Result<Pipeline> {
        Pipeline::new(Arc::clone(&self.0))
    }

    /// Cuts the query into the fragments that `deployment` runs.
    pub fn distributed_plan(&self, deployment: Deployment) -> DistributedPlan {
        DistributedPlan::new(&self.0, deployment)
    }

    /// Computes up to `max_rows` provisional results from the `state` of the uncut pipeline.
    pub fn preview(&self, state: &PipelineState, max_rows: usize) -> Result<Preview> {
        Preview::new(&self.0, state, max_rows)
    }
}

impl Definition {
    pub(super) fn new(
        create: Create,
        text: Text,
        version: SqlVersion,
        catalog: &Catalog,
        load: &mut Loader,
    ) -> Result<Self> {
        check_name(&create.name)?;
        let named = |columns, kind| Relation::new(create.name.value.clone(), columns, kind);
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
                (Relation { times, instants, ..named(columns, kind) }, None, body)
            }
            CreateBody::View(query) => {
                let bound = plan::bind(query, &catalog.relations(), version)?;
                let columns = bound.view_columns()?;
                let kind = RelationKind::View(bound.view_plan(&columns)?.into());
                let relation = Relation { instants: bound.instants.clone(), ..named(columns, kind) };
                (relation, Some(bound.clone()), Body::View(View(bound.into())))
            }
            CreateBody::Query(query, options) => {
                let bound = plan::bind(query, &catalog.relations(), version)?;
                let options = QueryOptions::new(options, catalog.connectors)?;
                let Streaming { plan, columns, times, streams } = bound.streaming(options.state_ttl)?;
                let relation = Relation {
                    times,
                    instants: bound.instants.clone(),
                    streams,
                    ..named(columns, RelationKind::Query)
                };
                let query = Query(Arc::new(plan), options);
                // Whatever could keep the query from starting must refuse the script instead.
                query.start()?;
                (relation, Some(bound), Body::Query(query))
            }
        };
        Ok(Self {
            relation: Arc::new(relation),
            sql: text.whole,
            shown_sql: text.shown,
            sql_version: version,
            warnings: bound.as_ref().map(Bound::warnings).transpose()?.unwrap_or_default(),
            fingerprint: create.fingerprint,
            uses: bound.map(|bound| bound.uses).unwrap_or_default(),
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
            relation: Arc::new(Relation::new(name, Schema::empty().into(), RelationKind::Unplannable(fault.clone()))),
            sql: text.whole,
            shown_sql: text.shown,
            sql_version: stored.sql_version,
            warnings: Vec::new(),
            fingerprint: create.fingerprint,
            uses: Vec::new(),
            body: Body::Unplannable(Unplannable { kind, is_table: stored.table_rows.is_some(), fault }),
        }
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

    /// Returns the kind and the name, such as `stream disks`.
    pub fn title(&self) -> String {
        if matches!(self.body, Body::Table(..) | Body::Unplannable(Unplannable { is_table: true, .. })) {
            format!("table {}", self.name())
        } else {
            format!("{} {}", self.kind(), self.name())
        }
    }

    /// Returns the bounds on the definition's retained rows.
    pub fn retention(&self) -> Retention {
        match &self.body {
            Body::Stream(stream) => stream.options().retention,
            Body::Query(query) => query.options().retention,
            Body::Table(..) | Body::View(_) | Body::Unplannable(_) => Retention::default(),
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
            Body::Unplannable(Unplannable { kind, .. }) => kind,
        }
    }

    pub(super) fn explain(&self, catalog: &Catalog) -> Result<Vec<String>> {
        match &self.body {
            Body::Stream(_) | Body::Table(..) => {
                Err(Error::invalid(format!("{} has no plan; try DESCRIBE", self.title())))
            }
            Body::View(View(bound)) => Ok(catalog.explain(&bound.streaming(None)?.plan)),
            Body::Query(Query(plan, _)) => Ok(catalog.explain(plan)),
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

//! One stream, view or query.

use std::sync::Arc;

use arrow::{array::RecordBatch, datatypes::SchemaRef};

use super::{Catalog, Loader, QueryOptions, Retention, Stream};
use crate::{
    Error, Layout, Pipeline, Result,
    pipeline::Plan,
    plan::{self, Bound, Relation, RelationKind},
    sql::{Create, CreateBody, Kind, Text, ast::Ident},
};

const MAX_NAME_CHARS: usize = 128;

/// What a CREATE statement made.
pub struct Definition {
    pub(super) relation: Arc<Relation>,
    /// The statement, with the values of its variables.
    pub sql: String,
    /// The same without its secrets, for clients.
    pub shown_sql: String,
    pub(super) fingerprint: Vec<String>,
    pub(super) uses: Vec<String>,
    /// What it is.
    pub body: Body,
}

/// The kinds of definition.
pub enum Body {
    /// Rows come in here.
    Stream(Arc<Stream>),
    /// Its rows were read once from the file with this path.
    Table(String, RecordBatch),
    /// It runs as a part of each query that reads it.
    View(View),
    /// It runs on its own, and has results.
    Query(Query),
}

/// A named SELECT.
pub struct View(Box<Bound>);

/// A planned continuous query.
#[derive(Clone)]
pub struct Query(Arc<Plan>, QueryOptions);

impl Query {
    /// The streams and the queries that it reads. A [`Pipeline`] knows them by their index here.
    pub fn sources(&self) -> &[String] {
        &self.0.sources
    }

    /// Its options.
    pub fn options(&self) -> &QueryOptions {
        &self.1
    }

    /// A pipeline without state.
    pub fn start(&self) -> Result<Pipeline> {
        Pipeline::new(Arc::clone(&self.0))
    }

    /// How a cluster runs it.
    pub fn layout(&self) -> Layout {
        Layout::new(&self.0)
    }
}

impl Definition {
    pub(super) fn new(create: Create, text: Text, catalog: &Catalog, load: &mut Loader) -> Result<Self> {
        check_name(&create.name)?;
        let relation =
            |columns, times, kind| Arc::new(Relation { name: create.name.value.clone(), columns, times, kind });
        let (relation, uses, body) = match create.body {
            CreateBody::Stream(syntax) => {
                let stream = Stream::new(syntax)?;
                match (&stream.options().path, stream.event_time()) {
                    (None, time) => (
                        relation(stream.columns(), time.into_iter().collect(), RelationKind::Stream),
                        Vec::new(),
                        Body::Stream(Arc::new(stream)),
                    ),
                    (Some(path), None) => {
                        let rows = load(&stream).map_err(Error::invalid)?;
                        (
                            relation(stream.columns(), Vec::new(), Relation::static_rows(&rows)?),
                            Vec::new(),
                            Body::Table(path.clone(), rows),
                        )
                    }
                    (Some(_), Some(_)) => {
                        let way_out = "to read the file as a stream, leave out connector, path and format, and give it to --input";
                        return Err(Error::unsupported(format!("a static table has no WATERMARK; {way_out}")));
                    }
                }
            }
            CreateBody::View(query) => {
                let bound = plan::bind(query, &catalog.relations())?;
                let relation =
                    relation(bound.view_columns()?, Vec::new(), RelationKind::View(bound.plan.clone().into()));
                (relation, bound.uses.clone(), Body::View(View(bound.into())))
            }
            CreateBody::Query(query, options) => {
                let bound = plan::bind(query, &catalog.relations())?;
                let options = QueryOptions::new(options)?;
                let streaming = bound.streaming(options.state_ttl)?;
                let relation = relation(streaming.columns, streaming.times, RelationKind::Query);
                let query = Query(Arc::new(streaming.plan), options);
                // What could keep it from starting must refuse the script instead.
                query.start()?;
                (relation, bound.uses, Body::Query(query))
            }
        };
        Ok(Self { relation, sql: text.whole, shown_sql: text.shown, fingerprint: create.fingerprint, uses, body })
    }

    /// Its name, as spelled in the statement.
    pub fn name(&self) -> &str {
        &self.relation.name
    }

    /// The columns that a reader of it sees.
    pub fn columns(&self) -> &SchemaRef {
        &self.relation.columns
    }

    /// Such as `stream disks`.
    pub fn title(&self) -> String {
        if matches!(self.body, Body::Table(..)) {
            format!("table {}", self.name())
        } else {
            format!("{} {}", self.kind(), self.name())
        }
    }

    /// How long it wants its rows kept.
    pub fn retention(&self) -> Retention {
        match &self.body {
            Body::Stream(stream) => stream.options().retention,
            Body::Query(query) => query.options().retention,
            Body::Table(..) | Body::View(_) => Retention::default(),
        }
    }

    pub(super) fn kind(&self) -> Kind {
        match self.body {
            Body::Stream(_) | Body::Table(..) => Kind::Stream,
            Body::View(_) => Kind::View,
            Body::Query(_) => Kind::Query,
        }
    }

    pub(super) fn explain(&self, catalog: &Catalog) -> Result<Vec<String>> {
        match &self.body {
            Body::Stream(_) | Body::Table(..) => {
                Err(Error::invalid(format!("{} has no plan; try DESCRIBE", self.title())))
            }
            Body::View(View(bound)) => Ok(catalog.explain(&bound.streaming(None)?.plan)),
            Body::Query(Query(plan, _)) => Ok(catalog.explain(plan)),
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

//! The statements, as parsed.

use std::fmt;

use super::{
    Alter, ColumnType,
    ast::{Expr, Ident, Query},
};

pub(crate) enum Statement {
    Create(Create),
    Alter(Alter),
    /// PAUSE, or else RESUME.
    Pause {
        kind: Kind,
        name: Ident,
        is_paused: bool,
    },
    /// A statement that is left out, for this reason.
    Nothing(String),
    Drop {
        kind: Kind,
        name: Ident,
        if_exists: bool,
    },
    Request(Request),
}

/// A statement that leaves the catalog as it is.
pub(crate) enum Request {
    Show(Kind),
    ShowCheckpoints,
    ShowNodes,
    ShowTasks,
    ShowCreate(Ident),
    Describe(Ident),
    ExplainName(Ident),
    ExplainAnalyze(Ident),
    Explain(Box<Query>, Options),
    Insert { stream: Ident, columns: Vec<Ident>, rows: Box<Query> },
    Advance { stream: Ident, to: Box<Expr> },
    Finish(Ident),
    Cancel(u64),
    Select(Box<Query>),
}

/// What a name can stand for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Stream,
    View,
    Query,
    Sink,
}

impl Kind {
    pub(super) const WORDS: [(&str, Self); 5] = [
        ("stream", Self::Stream),
        ("table", Self::Stream),
        ("view", Self::View),
        ("query", Self::Query),
        ("sink", Self::Sink),
    ];
    pub(super) const EXPECTED: &str = "STREAM, VIEW, QUERY or SINK";
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Stream => "stream",
            Self::View => "view",
            Self::Query => "query",
            Self::Sink => "sink",
        })
    }
}

#[derive(Clone)]
pub(crate) struct Create {
    pub(crate) name: Ident,
    pub(crate) or_replace: bool,
    pub(crate) or_alter: bool,
    pub(crate) if_not_exists: bool,
    pub(crate) body: CreateBody,
    pub(crate) fingerprint: Fingerprint,
}

/// What tells two definitions apart. Layout, comments and letter case do not.
#[derive(Clone)]
pub(crate) struct Fingerprint {
    /// The tokens after the name.
    pub(crate) tokens: Vec<String>,
    /// The spelling of the names in backticks, which counts only where names differ in case alone.
    pub(crate) backticked: Vec<String>,
}

#[derive(Clone)]
pub(crate) enum CreateBody {
    Stream(StreamSyntax),
    View(Box<Query>),
    /// A continuous query, with its options.
    Query(Box<Query>, Options),
    /// The query whose results a sink takes, and the sink's options.
    Sink(Ident, Options),
}

impl CreateBody {
    pub(crate) fn kind(&self) -> Kind {
        match self {
            Self::Stream(_) => Kind::Stream,
            Self::View(_) => Kind::View,
            Self::Query(..) => Kind::Query,
            Self::Sink(..) => Kind::Sink,
        }
    }

    pub(crate) fn options(&self) -> &[(Ident, OptionValue)] {
        match self {
            Self::Stream(StreamSyntax { options, .. }) | Self::Query(_, options) | Self::Sink(_, options) => options,
            Self::View(_) => &[],
        }
    }

    pub(crate) fn select(&self) -> Option<&Query> {
        if let Self::View(select) | Self::Query(select, _) = self { Some(select) } else { None }
    }
}

#[derive(Clone)]
pub(crate) struct StreamSyntax {
    pub(crate) columns: Vec<(Ident, ColumnSyntax)>,
    /// `WATERMARK FOR column AS expression`.
    pub(crate) watermark: Option<(Ident, Box<Expr>)>,
    pub(crate) options: Options,
}

#[derive(Clone)]
pub(crate) enum ColumnSyntax {
    /// A column that is read from the input. `metadata` names the part of a Kafka message that holds it.
    Read {
        data_type: ColumnType,
        not_null: bool,
        metadata: Option<String>,
    },
    Computed(Box<Expr>),
}

/// The start of the name of an option that goes to the Kafka client as it is.
pub(crate) const PROPERTY_PREFIX: &str = "properties.";

/// The names and values in `WITH (…)`.
pub(crate) type Options = Vec<(Ident, OptionValue)>;

#[derive(Clone, PartialEq)]
pub(crate) enum OptionValue {
    Constant(Box<Expr>),
    /// `SECRET 'name'`.
    Secret(String),
}

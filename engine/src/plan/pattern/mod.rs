//! MATCH_RECOGNIZE in the logical plan, and its operator.
//!
//! Its conditions and measures speak of several rows. Each is split into terms, which are expressions or aggregates on
//! single rows of the input and so can be planned like any other, and a formula on their values.

mod clause;
mod terms;

use std::{
    cmp::Ordering,
    fmt,
    hash::{Hash, Hasher},
    ops::Range,
    sync::Arc,
};

pub(super) use clause::plan;
use datafusion::{
    common::DFSchemaRef,
    logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore},
    physical_expr::utils::collect_columns,
};

use super::{
    annotate::{AnnotatedPlan, check_watermark},
    lower::{Lowering, ordered_inputs},
    time_attribute::TimeAttribute,
};
use crate::{
    Error, Result,
    operator::{Definition, Formula, Navigation, Nfa, PatternFactory, Term, TermKind},
    pipeline::PhysicalNode,
    session::Expression,
};

/// Says which rows of a match a term reads.
#[derive(Debug, Clone, Copy, Default)]
struct Scope {
    variable: Option<usize>,
    navigation: Navigation,
}

/// Expressions on some of the terms.
#[derive(Clone)]
struct PlannedFormula {
    terms: Range<usize>,
    exprs: Vec<Expression>,
    /// The warnings about `exprs`, which are compiled and so no longer in the plan.
    warnings: Vec<&'static str>,
}

/// The parts of a MATCH_RECOGNIZE that the optimizer cannot change.
struct Spec {
    nfa: Arc<Nfa>,
    /// The scope of each term.
    scopes: Vec<Scope>,
    /// For each variable, the parts of its condition on the row and on the match.
    definitions: Vec<[Option<PlannedFormula>; 2]>,
    measures: PlannedFormula,
    /// The columns that are MATCH_ROWTIME().
    times: Vec<usize>,
    skips_past_last_row: bool,
    within: Option<i64>,
    schema: DFSchemaRef,
    sql: String,
    /// The whole clause, without its input.
    clause: String,
}

pub(super) struct PatternNode {
    spec: Arc<Spec>,
    input: LogicalPlan,
    /// The event time, the terms, then the keys.
    exprs: Vec<Expr>,
}

impl PatternNode {
    pub(super) fn of(plan: &LogicalPlan) -> Option<&Self> {
        match plan {
            LogicalPlan::Extension(Extension { node }) => node.as_any().downcast_ref(),
            _ => None,
        }
    }

    pub(super) fn clause(&self) -> &str {
        &self.spec.clause
    }

    /// Returns the terms from which the column with this index is computed.
    pub(super) fn terms_of(&self, column: usize) -> impl Iterator<Item = &Expr> {
        let PlannedFormula { terms, exprs, .. } = &self.spec.measures;
        collect_columns(&exprs[column]).into_iter().map(|term| &self.exprs[1 + terms.start + term.index()])
    }

    /// Returns the warnings about the pattern's conditions and measures.
    pub(super) fn warnings(&self) -> impl Iterator<Item = &'static str> {
        let conditions = self.spec.definitions.iter().flatten().flatten();
        conditions.chain([&self.spec.measures]).flat_map(|planned| planned.warnings.iter().copied())
    }

    pub(super) fn attributes(&self, input: &AnnotatedPlan) -> Result<Vec<TimeAttribute>> {
        if input.columns().attribute(&self.exprs[0]).as_rows() != TimeAttribute::EventTime {
            check_watermark(&self.exprs[0], input)?;
            return Err(Error::invalid("MATCH_RECOGNIZE must be ordered by the event time, unchanged"));
        }
        let attribute =
            |column| if self.spec.times.contains(&column) { TimeAttribute::EventTime } else { TimeAttribute::Plain };
        Ok((0..self.spec.schema.fields().len()).map(attribute).collect())
    }

    pub(super) fn lower(&self, lowering: &mut Lowering, input: &AnnotatedPlan) -> Result<PhysicalNode> {
        let spec = self.spec.as_ref();
        let width = input.attributes.len();
        let (terms, keys) = self.exprs[1..].split_at(spec.scopes.len());
        let formula = |planned: &PlannedFormula| -> Result<Formula> {
            let term = |index: usize| {
                let Scope { variable, navigation } = spec.scopes[index];
                let mut inputs = ordered_inputs(input, width + 1);
                let kind = match terms[index].clone().unalias_nested().data {
                    Expr::AggregateFunction(function) => TermKind::Aggregate(inputs.add_call(&function)?),
                    value => inputs.add_values([&value]).map(|_| TermKind::Row(navigation))?,
                };
                Ok(Term { variable, inputs: inputs.exprs, kind })
            };
            Ok(Formula { terms: planned.terms.clone().map(term).collect::<Result<_>>()?, exprs: planned.exprs.clone() })
        };
        let definition = |[on_row, on_match]: &[Option<PlannedFormula>; 2]| {
            Ok(Definition {
                on_row: on_row.as_ref().map(formula).transpose()?,
                on_match: on_match.as_ref().map(formula).transpose()?,
            })
        };
        let key = |key: &Expr| {
            let column = input.columns().index(key).ok_or_else(|| Error::internal(format!("{key} is no column")))?;
            Ok((column, input.plan.schema().field(column).data_type().clone()))
        };
        let pattern = PatternFactory {
            definitions: spec.definitions.iter().map(definition).collect::<Result<_>>()?,
            measures: formula(&spec.measures)?,
            keys: keys.iter().map(key).collect::<Result<_>>()?,
            nfa: Arc::clone(&spec.nfa),
            skips_past_last_row: spec.skips_past_last_row,
            within: spec.within,
            ttl: lowering.state_ttl,
            look_back: spec.scopes.iter().map(|scope| scope.navigation.back).max().unwrap_or(0),
            sql: spec.sql.clone(),
        };
        Ok(lowering.ordered(input, &self.exprs[0], keys, true)?.then(pattern))
    }
}

impl UserDefinedLogicalNodeCore for PatternNode {
    fn name(&self) -> &str {
        "MatchRecognize"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.spec.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        self.exprs.clone()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.spec.sql)
    }

    fn with_exprs_and_inputs(&self, exprs: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> datafusion::error::Result<Self> {
        Ok(Self { spec: Arc::clone(&self.spec), input: inputs.remove(0), exprs })
    }

    fn necessary_children_exprs(&self, _: &[usize]) -> Option<Vec<Vec<usize>>> {
        Some(vec![Vec::new()])
    }
}

impl fmt::Debug for PatternNode {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        UserDefinedLogicalNodeCore::fmt_for_explain(self, f)
    }
}

impl PartialEq for PatternNode {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.spec, &other.spec) && self.input == other.input && self.exprs == other.exprs
    }
}

impl Eq for PatternNode {}

impl PartialOrd for PatternNode {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self == other).then_some(Ordering::Equal)
    }
}

impl Hash for PatternNode {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (&self.input, &self.exprs).hash(state);
    }
}

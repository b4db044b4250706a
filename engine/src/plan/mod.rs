//! Turns a parsed query into a physical plan.
//!
//! DataFusion makes the logical plan, with a [`window_node`] for each window function, and [`typing`] settles its
//! types. Only the optimizer rules that leave each filter where it was written then run on it, since a filter below a
//! window decides which rows are late. [`sharing`] finds the subplans that are read more than once. [`annotate`] works
//! out what flows through each node, and refuses what cannot stream. [`lower`] picks the operators.

mod aggregate;
mod annotate;
mod bare_sessions;
mod batch;
mod calls;
mod centroids;
mod constants;
mod context;
mod exact;
mod frame_bounds;
mod lateral_unnest;
mod lineage;
mod lookup;
mod lower;
mod many_windows;
mod names;
mod origin;
mod over;
mod pattern;
mod per_window;
mod rewrite;
mod scalar_subqueries;
mod select;
mod select_memory;
mod sharing;
mod size;
mod stream_join;
mod time_attribute;
mod top_n;
mod typing;
mod value_limits;
mod warnings;
mod window_call;
mod window_node;

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
pub(crate) use context::{Relation, RelationKind, SYSTEM_PREFIX};
use datafusion::{
    common::{
        ScalarValue,
        tree_node::{TreeNode, TreeNodeRecursion},
    },
    logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, UNNAMED_TABLE, Volatility, cast},
    optimizer::{
        Optimizer, OptimizerRule, decorrelate_lateral_join::DecorrelateLateralJoin,
        decorrelate_predicate_subquery::DecorrelatePredicateSubquery, eliminate_cross_join::EliminateCrossJoin,
        extract_equijoin_predicate::ExtractEquijoinPredicate, optimize_projections::OptimizeProjections,
        replace_distinct_aggregate::ReplaceDistinctWithAggregate, rewrite_set_comparison::RewriteSetComparison,
        scalar_subquery_to_join::ScalarSubqueryToJoin,
    },
    sql::planner::PlannerContext,
};
pub(crate) use names::has_twins;
pub use select::{Select, SelectSource};
pub use select_memory::{SelectMemory, SelectReservation};

use self::{annotate::StreamKind, context::Context, time_attribute::TimeAttribute, typing::Typing};
use crate::{
    Error, Result, SqlVersion,
    arrival::Numbering,
    pipeline::Plan,
    rows::stamped_schema,
    session::{self, Expression},
    sql::{self, ast},
    time::{Time, timestamp_type},
};

/// A query whose names are resolved.
#[derive(Clone)]
pub(crate) struct Bound {
    /// The logical plan, in which names are in lower case.
    plan: LogicalPlan,
    /// The names of its columns as the query spells them.
    names: Vec<String>,
    /// The streams, views and queries that it names.
    pub(crate) uses: Vec<String>,
    /// The indices of its columns that come from a TIMESTAMPTZ.
    pub(crate) instants: Vec<usize>,
    version: SqlVersion,
}

/// The options of a query that its plan depends on.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Settings {
    /// How long the state of a key outlives its last row, in microseconds.
    pub(crate) state_ttl: Option<i64>,
    /// The rows before this event time are left out.
    pub(crate) start: Option<Time>,
}

/// A query that is ready to run.
pub(crate) struct Streaming {
    pub(crate) plan: Plan,
    pub(crate) columns: SchemaRef,
    /// The columns that can be the time of a further window.
    pub(crate) times: Vec<usize>,
    /// How many streams the arrivals of its results tell apart.
    pub(crate) streams: usize,
}

pub(crate) fn bind(mut query: Box<ast::Query>, relations: &[Arc<Relation>], version: SqlVersion) -> Result<Bound> {
    let spellings = names::fold_query(&mut query, relations, version)?;
    sql::check_query(&query)?;
    sql::translate(&mut query, version)?;
    frame_bounds::fold(&mut query)?;
    if version > SqlVersion::V1 {
        size::check(&query, relations)?;
        sql::keep_digits(&mut query);
    }
    let context = Context::new(relations, version);
    let plan = context.planner().sql_statement_to_plan(ast::Statement::Query(query));
    let plan = lateral_unnest::rewrite(plan.map_err(session::planning_error)?)?;
    let plan = typing::plan(plan, version)?;
    let names = plan.schema().fields().iter().map(|field| spellings.of(field.name())).collect();
    let instants = instants(&plan.schema().columns().into_iter().map(Expr::Column).collect::<Vec<_>>(), &plan);
    Ok(Bound { plan: context::open_views(plan)?, names, uses: context.into_uses(), instants, version })
}

/// Returns the indices of the `exprs` on `input` that come from a TIMESTAMPTZ.
fn instants(exprs: &[Expr], input: &LogicalPlan) -> Vec<usize> {
    (0..exprs.len()).filter(|&index| typing::is_instant(&exprs[index], std::slice::from_ref(input))).collect()
}

impl Bound {
    /// Returns the columns of `plan`, a form of this query, under the names that users see.
    fn columns(&self, plan: &LogicalPlan) -> SchemaRef {
        let column = |(field, name): (&FieldRef, _)| match field.data_type() {
            // Any slice of a view array would carry all of its text to the subscriber.
            DataType::Utf8View | DataType::LargeUtf8 => Field::new(name, DataType::Utf8, true),
            other => Field::new(name, other.clone(), true),
        };
        Arc::new(Schema::new(plan.schema().fields().iter().zip(&self.names).map(column).collect::<Vec<_>>()))
    }

    fn analyzed(&self) -> Result<LogicalPlan> {
        let state = session::state();
        let mut plan = self.plan.clone();
        if self.version > SqlVersion::V1 {
            plan = scalar_subqueries::check_row_counts(plan)?;
        }
        let plan = state.analyzer().execute_and_check(plan, state.config_options(), |_, _| {})?;
        Ok(centroids::cap(value_limits::plan(plan)?)?)
    }

    /// Returns the plan with its subqueries as joins, exact arithmetic and only the columns that it needs.
    fn normalized(&self, state_ttl: Option<i64>) -> Result<LogicalPlan> {
        self.plan.apply_with_subqueries(|node| node.apply_expressions(refuse_changing_functions))?;
        let analyzed = self.analyzed()?;
        let prepare = |joined| -> Result<_> { Ok(exact::plan(stream_join::prepare(joined, state_ttl)?)?) };
        // A definition of the first version must still open, and must find the operators of its stored state.
        if self.version == SqlVersion::V1 {
            return Ok(prune(prepare(decorrelate(analyzed)?)?)?);
        }
        constants::check_plan(&analyzed)?;
        let joined = bare_sessions::mark(sharing::decorrelate_once(analyzed, decorrelate)?)?;
        sharing::prune_and_mark(prepare(joined)?, prune)
    }

    /// Returns the columns of the query as a view. The view is refused if no query could read it.
    pub(crate) fn view_columns(&self) -> Result<SchemaRef> {
        // The query that reads it may set a `state_ttl`.
        let plan = self.normalized(Some(1))?;
        annotate::plan(&plan)?;
        self.check_names().map(|()| self.columns(&plan))
    }

    /// Returns the plan as a view with these `columns`, under the names by which a reader's plan knows them.
    pub(crate) fn view_plan(&self, columns: &Schema) -> Result<LogicalPlan> {
        let folded = names::folded(columns);
        let names = self.plan.schema().columns().into_iter().zip(folded.fields());
        if names.clone().all(|(column, field)| column.name == *field.name()) {
            return Ok(self.plan.clone());
        }
        let renamed = names.map(|(column, field)| Expr::Column(column).alias(field.name()));
        Ok(LogicalPlanBuilder::from(self.plan.clone()).project(renamed)?.build()?)
    }

    pub(crate) fn warnings(&self) -> Result<Vec<String>> {
        Ok(warnings::of(&self.plan)?)
    }

    pub(crate) fn streaming(&self, settings: Settings) -> Result<Streaming> {
        self.check_names()?;
        let plan = self.normalized(settings.state_ttl)?;
        let annotated = annotate::plan(&plan)?;
        let (root, sources) = lower::query(&annotated, settings)?;
        let columns = self.columns(&plan);
        let times = (0..annotated.attributes.len())
            .filter(|&column| annotated.attributes[column].as_rows() == TimeAttribute::EventTime)
            .collect();
        let numbering = Numbering::new(Vec::from_iter(sources.iter().map(|source| source.streams)))?;
        let sources = sources.into_iter().map(|source| (source.name, source.columns)).collect();
        // The results of windows arrive by their ends, whatever their streams.
        let streams = if matches!(annotated.stream_kind, StreamKind::Closed { .. }) { 1 } else { numbering.streams() };
        let plan = Plan::new(root, sources, numbering, stamped_schema(&columns));
        Ok(Streaming { plan, columns, times, streams })
    }

    fn check_names(&self) -> Result<()> {
        match (1..self.names.len()).find(|&column| self.names[..column].contains(&self.names[column])) {
            Some(column) => {
                Err(Error::invalid(format!("two columns are named {}; rename one with AS", self.names[column])))
            }
            None => Ok(()),
        }
    }
}

/// Turns subqueries into joins, and finds the keys of each join.
fn decorrelate(plan: LogicalPlan) -> datafusion::error::Result<LogicalPlan> {
    let rules: Vec<Arc<dyn OptimizerRule + Send + Sync>> = vec![
        Arc::new(RewriteSetComparison::new()),
        Arc::new(ReplaceDistinctWithAggregate::new()),
        Arc::new(DecorrelatePredicateSubquery::new()),
        Arc::new(ScalarSubqueryToJoin::new()),
        Arc::new(DecorrelateLateralJoin::new()),
        Arc::new(ExtractEquijoinPredicate::new()),
        Arc::new(EliminateCrossJoin::new()),
    ];
    Optimizer::with_rules(rules).optimize(plan, session::state(), |_, _| {})
}

/// Removes the columns that nothing uses.
fn prune(plan: LogicalPlan) -> datafusion::error::Result<LogicalPlan> {
    Optimizer::with_rules(vec![Arc::new(OptimizeProjections::new())]).optimize(plan, session::state(), |_, _| {})
}

fn refuse_changing_functions(expr: &Expr) -> datafusion::error::Result<TreeNodeRecursion> {
    expr.apply(|expr| match expr {
        Expr::ScalarFunction(call) if call.func.signature().volatility != Volatility::Immutable => {
            let name = call.name();
            let message = format!(
                "{name}() cannot be in a continuous query, since a replay must give the same rows; use a column"
            );
            Err(Error::unsupported(message).into())
        }
        _ => Ok(TreeNodeRecursion::Continue),
    })
}

/// Plans `expr` on the columns of `input`, and settles its types.
fn expression(mut expr: ast::Expr, input: &LogicalPlan, version: SqlVersion) -> Result<Expr> {
    sql::translate(&mut expr, version)?;
    if version > SqlVersion::V1 {
        sql::keep_digits(&mut expr);
    }
    let expr = Context::new(&[], version).planner().sql_to_expr(expr, input.schema(), &mut PlannerContext::new());
    let expr = expr.map_err(session::planning_error)?;
    Ok(Typing { version, schema: input.schema(), inputs: std::slice::from_ref(input) }.expression(expr)?)
}

/// A stream's column that is computed from the others.
pub(crate) struct ComputedColumn {
    pub(crate) expr: Expression,
    /// Times are in microseconds, as in any column of a stream.
    pub(crate) data_type: DataType,
    pub(crate) is_instant: bool,
}

/// Plans a computed column on `input`, which has the stream's typed columns.
pub(crate) fn computed_column(
    mut expr: ast::Expr,
    input: &Arc<Relation>,
    version: SqlVersion,
) -> Result<ComputedColumn> {
    names::fold_expr(&mut expr, &input.columns, version)?;
    let scan = LogicalPlanBuilder::scan(UNNAMED_TABLE, input.clone(), None)?.build()?;
    let schema = scan.schema();
    let expr = expression(expr, &scan, version)?;
    let is_instant = typing::is_instant(&expr, std::slice::from_ref(&scan));
    let expr = value_limits::expression(session::coerce(expr, schema)?, schema)?;
    refuse_changing_functions(&expr)?;
    if version > SqlVersion::V1 {
        constants::check(&expr, schema)?;
    }
    let mut expr = exact::expression(expr, schema)?.data;
    if let DataType::Timestamp(_, zone) = expr.get_type(schema)? {
        expr = cast(expr, timestamp_type(zone));
    }
    let expr = session::compile(&expr, schema)?;
    Ok(ComputedColumn { data_type: expr.data_type(&input.columns)?, expr, is_instant })
}

/// Returns the value of `expr`, if it is a constant.
pub(crate) fn constant(expr: ast::Expr) -> Result<Option<ScalarValue>> {
    match expr {
        ast::Expr::Identifier(_) => Ok(None),
        _ => {
            let input = LogicalPlanBuilder::empty(true).build()?;
            let expr = session::coerce(expression(expr, &input, SqlVersion::CURRENT)?, input.schema())?;
            session::constant(value_limits::expression(expr, input.schema())?)
        }
    }
}

pub(crate) fn data_type(name: &ast::Ident, data_type: ast::DataType) -> Result<DataType> {
    let column = ast::ColumnDef { name: name.clone(), data_type, options: Vec::new() };
    Ok(Context::new(&[], SqlVersion::CURRENT).planner().build_schema(vec![column])?.field(0).data_type().clone())
}

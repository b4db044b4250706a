//! From a parsed query to stages.
//!
//! DataFusion makes the logical plan, with a [`window_node`] for each window function. Only the optimizer rules that
//! leave each filter where it was written then run on it, since a filter below a window decides which rows are late.
//! [`shape`] works out what flows through each node, and refuses what cannot stream. [`lower`] picks the operators.

mod aggregate;
mod calls;
mod context;
mod exact;
mod frame_bounds;
mod lateral_unnest;
mod lookup;
mod lower;
mod names;
mod over;
mod pattern;
mod per_window;
mod role;
mod select;
mod shape;
mod stream_join;
mod top_n;
mod window_call;
mod window_node;

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
pub(crate) use context::{Relation, RelationKind};
use datafusion::{
    common::{
        DFSchema, ScalarValue,
        tree_node::{TreeNode, TreeNodeRecursion},
    },
    logical_expr::{Expr, ExprSchemable, LogicalPlan, Volatility, cast},
    optimizer::{
        Optimizer, OptimizerRule, decorrelate_lateral_join::DecorrelateLateralJoin,
        decorrelate_predicate_subquery::DecorrelatePredicateSubquery, eliminate_cross_join::EliminateCrossJoin,
        extract_equijoin_predicate::ExtractEquijoinPredicate, optimize_projections::OptimizeProjections,
        replace_distinct_aggregate::ReplaceDistinctWithAggregate, rewrite_set_comparison::RewriteSetComparison,
        scalar_subquery_to_join::ScalarSubqueryToJoin,
    },
    sql::planner::PlannerContext,
};
pub use select::Select;

use self::{context::Context, role::Role};
use crate::{
    Error, Result,
    pipeline::Plan,
    rows,
    session::{self, Expression},
    sql::{self, ast},
    time::timestamp_type,
};

/// A query whose names are resolved.
#[derive(Clone)]
pub(crate) struct Bound {
    /// Its names are in lower case.
    pub(crate) plan: LogicalPlan,
    /// The names of its columns as the query spells them.
    names: Vec<String>,
    /// The streams, views and queries that it names.
    pub(crate) uses: Vec<String>,
}

/// A query that is ready to run.
pub(crate) struct Streaming {
    pub(crate) plan: Plan,
    pub(crate) columns: SchemaRef,
    /// The columns that can be the time of a further window.
    pub(crate) times: Vec<usize>,
}

pub(crate) fn bind(mut query: Box<ast::Query>, relations: &[Arc<Relation>]) -> Result<Bound> {
    let spellings = names::fold_query(&mut query, relations)?;
    sql::check_query(&query)?;
    sql::translate(&mut query)?;
    frame_bounds::fold(&mut query)?;
    let context = Context::new(relations);
    let plan = lateral_unnest::rewrite(context.planner().sql_statement_to_plan(ast::Statement::Query(query))?)?;
    let names = plan.schema().fields().iter().map(|field| spellings.of(field.name())).collect();
    Ok(Bound { plan, names, uses: context.into_uses() })
}

impl Bound {
    /// The columns of `plan`, a form of this query, under the names that users see.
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
        Ok(state.analyzer().execute_and_check(self.plan.clone(), state.config_options(), |_, _| {})?)
    }

    /// The plan with its subqueries as joins, exact arithmetic and only the columns that it needs.
    fn normalized(&self, state_ttl: Option<i64>) -> Result<LogicalPlan> {
        let optimize = |plan, rules: Vec<Arc<dyn OptimizerRule + Send + Sync>>| {
            Optimizer::with_rules(rules).optimize(plan, session::state(), |_, _| {})
        };
        self.plan.apply_with_subqueries(|node| node.apply_expressions(refuse_changing_functions))?;
        let joined = optimize(
            self.analyzed()?,
            vec![
                Arc::new(RewriteSetComparison::new()),
                Arc::new(ReplaceDistinctWithAggregate::new()),
                Arc::new(DecorrelatePredicateSubquery::new()),
                Arc::new(ScalarSubqueryToJoin::new()),
                Arc::new(DecorrelateLateralJoin::new()),
                Arc::new(ExtractEquijoinPredicate::new()),
                Arc::new(EliminateCrossJoin::new()),
            ],
        )?;
        Ok(optimize(
            exact::plan(stream_join::prepare(joined, state_ttl)?)?,
            vec![Arc::new(OptimizeProjections::new())],
        )?)
    }

    /// The columns of the query as a view. It is refused if no query could read it.
    pub(crate) fn view_columns(&self) -> Result<SchemaRef> {
        // The query that reads it may set a `state_ttl`.
        let plan = self.normalized(Some(1))?;
        shape::of(&plan)?;
        self.check_names().map(|()| self.columns(&plan))
    }

    pub(crate) fn streaming(&self, state_ttl: Option<i64>) -> Result<Streaming> {
        self.check_names()?;
        let plan = self.normalized(state_ttl)?;
        let shaped = shape::of(&plan)?;
        let (root, sources) = lower::query(&shaped, state_ttl)?;
        let columns = self.columns(&plan);
        let times =
            (0..shaped.roles.len()).filter(|&column| shaped.roles[column].as_rows() == Role::EventTime).collect();
        let plan = Plan { root, numbered: sources.len(), sources, output: Some(rows::stamped_schema(&columns)) };
        Ok(Streaming { plan, columns, times })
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

fn expression(mut expr: ast::Expr, schema: &DFSchema) -> Result<Expr> {
    sql::translate(&mut expr)?;
    Ok(Context::new(&[]).planner().sql_to_expr(expr, schema, &mut PlannerContext::new())?)
}

/// A computed column over `input`, and its type. Times are in microseconds, as in any column of a stream.
pub(crate) fn computed_column(mut expr: ast::Expr, input: &Schema) -> Result<(Expression, DataType)> {
    names::fold_expr(&mut expr, input)?;
    let schema = Arc::new(DFSchema::try_from(names::folded(input))?);
    let expr = session::coerce(expression(expr, &schema)?, &schema)?;
    refuse_changing_functions(&expr)?;
    let mut expr = exact::expression(expr, &schema)?.data;
    if let DataType::Timestamp(_, zone) = expr.get_type(&schema)? {
        expr = cast(expr, timestamp_type(zone));
    }
    let compiled = session::compile(&expr, &schema)?;
    let data_type = compiled.data_type(input)?;
    Ok((compiled, data_type))
}

/// The value of `expr`, if it is a constant.
pub(crate) fn constant(expr: ast::Expr) -> Result<Option<ScalarValue>> {
    match expr {
        ast::Expr::Identifier(_) => Ok(None),
        _ => session::constant(expression(expr, &DFSchema::empty())?),
    }
}

pub(crate) fn data_type(name: &ast::Ident, data_type: ast::DataType) -> Result<DataType> {
    let column = ast::ColumnDef { name: name.clone(), data_type, options: Vec::new() };
    Ok(Context::new(&[]).planner().build_schema(vec![column])?.field(0).data_type().clone())
}

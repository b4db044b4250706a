//! The one DataFusion session: its functions and settings, and the few ways in which the engine calls on it.

use std::sync::{Arc, LazyLock, OnceLock};

use datafusion::{
    common::{DFSchema, DFSchemaRef, ScalarValue},
    error::DataFusionError,
    execution::{FunctionRegistry, SessionState, SessionStateBuilder, SessionStateDefaults},
    logical_expr::{AggregateUDF, Expr, physical_planning_context::PhysicalPlanningContext, simplify::SimplifyContext},
    optimizer::simplify_expressions::ExprSimplifier,
    physical_expr::{PhysicalExpr, create_physical_expr},
    prelude::SessionConfig,
};

use crate::{
    Result,
    error::{Error, suggestion},
    function,
};

pub(crate) type Expression = Arc<dyn PhysicalExpr>;

static OWN_AGGREGATES: OnceLock<Vec<AggregateUDF>> = OnceLock::new();

/// Registers more aggregates for all SQL in this process. They replace any functions with the same names. This can be
/// called only once, before any SQL is planned.
pub fn add_aggregates(aggregates: Vec<AggregateUDF>) -> Result<()> {
    OWN_AGGREGATES
        .set(aggregates)
        .map_err(|_| Error::invalid("aggregates must be added once, before any SQL is planned"))
}

static STATE: LazyLock<SessionState> = LazyLock::new(|| {
    // A window's plan is small and runs often; workers give the parallelism.
    let mut config = SessionConfig::new().with_target_partitions(1).with_create_default_catalog_and_schema(false);
    let options = config.options_mut();
    options.sql_parser.collect_spans = true;
    options.sql_parser.map_string_types_to_utf8view = false;
    options.sql_parser.enable_subquery_sort_elimination = false;
    // These optimizations would keep values from one run of a plan to the next.
    options.optimizer.enable_physical_uncorrelated_scalar_subquery = false;
    options.optimizer.enable_dynamic_filter_pushdown = false;
    options.optimizer.enable_aggregate_dynamic_filter_pushdown = false;
    options.optimizer.enable_join_dynamic_filter_pushdown = false;
    options.optimizer.enable_topk_dynamic_filter_pushdown = false;
    // This one allocates room for as many groups as the LIMIT allows, outside the memory pool.
    options.optimizer.enable_topk_aggregation = false;

    let mut state = SessionStateBuilder::new()
        .with_config(config)
        .with_expr_planners(
            [function::field_planner(), function::interval_planner(), function::product_planner()]
                .into_iter()
                .chain(SessionStateDefaults::default_expr_planners())
                .collect(),
        )
        .with_scalar_functions(SessionStateDefaults::default_scalar_functions())
        .with_higher_order_functions(SessionStateDefaults::default_higher_order_functions())
        .with_aggregate_functions(SessionStateDefaults::default_aggregate_functions())
        .with_window_functions(SessionStateDefaults::default_window_functions())
        .build();
    function::register(&mut state).expect("a session takes any function");
    for aggregate in OWN_AGGREGATES.get_or_init(Vec::new) {
        state.register_udaf(Arc::new(aggregate.clone())).expect("a session takes any function");
    }
    state
});

pub(crate) fn state() -> &'static SessionState {
    &STATE
}

/// Runs DataFusion's asynchronous work to its end on this thread. Some of its operators spawn tasks, so they need a
/// runtime, though they never wait for anything outside it.
pub(crate) fn block_on<T>(work: impl Future<Output = T>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().build().map_err(Error::internal)?;
    Ok(runtime.block_on(work))
}

fn simplifier(schema: &DFSchemaRef) -> ExprSimplifier {
    let context = SimplifyContext::builder().with_schema(Arc::clone(schema));
    ExprSimplifier::new(context.with_config_options(Arc::clone(state().config_options())).build())
}

/// Adds the casts that the types in `expr` need.
pub(crate) fn coerce(expr: Expr, schema: &DFSchemaRef) -> Result<Expr> {
    Ok(simplifier(schema).coerce(expr, schema)?)
}

/// Folds the constants in `expr`. Some functions, such as `coalesce`, only run in this form.
pub(crate) fn simplify(expr: Expr, schema: &DFSchemaRef) -> Result<Expr> {
    Ok(simplifier(schema).simplify(coerce(expr.unalias_nested().data, schema)?)?)
}

/// Compiles `expr` to run on batches whose first columns are those of `schema`.
pub(crate) fn compile(expr: &Expr, schema: &DFSchemaRef) -> Result<Expression> {
    let expr = coerce(expr.clone().unalias_nested().data, schema)?;
    let expr = simplify(function::with_sql_comparisons(expr, schema)?, schema)?;
    Ok(create_physical_expr(&expr, schema, state().execution_props(), &PhysicalPlanningContext::default())?)
}

/// Returns the value of `expr`, if it is a constant.
pub(crate) fn constant(expr: Expr) -> Result<Option<ScalarValue>> {
    if expr.any_column_refs() {
        return Ok(None);
    }
    Ok(simplify(expr, &Arc::new(DFSchema::empty()))?.as_literal().cloned())
}

/// Converts an error of the SQL planner. For an unknown function, it names the one that may be meant.
pub(crate) fn planning_error(error: DataFusionError) -> Error {
    Error::from(error).explaining_function(|name| {
        let state = state();
        if state.window_functions().contains_key(name) {
            return format!("{name} needs OVER, as in {name}(…) OVER (ORDER BY …)");
        }
        let aggregates = state.aggregate_functions().keys();
        let known = state.scalar_functions().keys().chain(aggregates).chain(state.window_functions().keys());
        format!("there is no function named {name}{}", suggestion(name, known.map(String::as_str)))
    })
}

//! What DataFusion's SQL planner sees of Weir: its relations, its window functions and its `TIMESTAMP`.

use std::{cell::RefCell, sync::Arc};

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, FieldRef, SchemaRef, TimeUnit};
use datafusion::{
    common::{TableReference, config::ConfigOptions, tree_node::Transformed},
    datasource::{MemTable, provider_as_source},
    error::Result,
    logical_expr::{
        AggregateUDF, HigherOrderUDF, LogicalPlan, LogicalPlanBuilder, ScalarUDF, TableScan, TableSource, WindowUDF,
        planner::{ContextProvider, ExprPlanner, RelationPlanner, TypePlanner},
    },
    sql::planner::SqlToRel,
};

use super::{names, typing::INSTANT, window_call::WindowPlanner};
use crate::{
    Error, ErrorKind, SqlVersion,
    error::suggestion,
    session::state,
    sql::{self, ast},
    time::TIMESTAMP,
};

pub(crate) const SYSTEM_PREFIX: &str = "system.";

/// Something that FROM can name.
#[derive(Clone)]
pub(crate) struct Relation {
    pub(crate) name: String,
    pub(crate) columns: SchemaRef,
    /// The columns that hold an event time.
    pub(crate) times: Vec<usize>,
    /// The columns that were declared with TIMESTAMPTZ, or come from such.
    pub(crate) instants: Vec<usize>,
    /// How many streams the arrivals of its rows tell apart.
    pub(crate) streams: usize,
    /// The names of a stream's first columns, if an ALTER has changed them.
    pub(crate) first_names: Vec<String>,
    /// If the relation shows only some columns of another, this has the other, and the index there of each column.
    pub(crate) part_of: Option<(Arc<Relation>, Vec<usize>)>,
    pub(crate) kind: RelationKind,
}

#[derive(Clone)]
pub(crate) enum RelationKind {
    Stream,
    /// Its plan takes its place in each query that reads it.
    View(Box<LogicalPlan>),
    Query,
    /// A table under `system.`.
    System,
    /// No SELECT can read it, for this reason.
    Unreadable(String),
}

impl Relation {
    /// Returns a relation without times, whose rows come from one stream.
    pub(crate) fn new(name: String, columns: SchemaRef, kind: RelationKind) -> Self {
        Self {
            name,
            columns,
            times: Vec::new(),
            instants: Vec::new(),
            streams: 1,
            first_names: Vec::new(),
            part_of: None,
            kind,
        }
    }

    /// Returns the relation with only the columns that have these `names`, in their order. A reader that was planned
    /// before an ALTER sees it so, and its `*` keeps its meaning.
    pub(crate) fn with_only(self: &Arc<Self>, names: &[String]) -> Result<Self> {
        let indices = Vec::from_iter(names.iter().filter_map(|name| self.columns.index_of(name).ok()));
        let among = |columns: &[usize]| (0..indices.len()).filter(|&index| columns.contains(&indices[index])).collect();
        let kind = match &self.kind {
            RelationKind::View(plan) => {
                let plan = LogicalPlanBuilder::from((**plan).clone()).select(indices.iter().copied())?;
                RelationKind::View(plan.build()?.into())
            }
            other => other.clone(),
        };
        Ok(Self {
            times: among(&self.times),
            instants: among(&self.instants),
            streams: self.streams,
            part_of: Some((Arc::clone(self), indices.clone())),
            ..Self::new(self.name.clone(), self.columns.project(&indices)?.into(), kind)
        })
    }

    /// Returns the relation that has all the columns, and the indices there of these `columns`.
    pub(super) fn in_whole(&self, columns: &[usize]) -> (&Self, Vec<usize>) {
        match &self.part_of {
            Some((whole, indices)) => (whole, columns.iter().map(|&column| indices[column]).collect()),
            None => (self, columns.to_vec()),
        }
    }

    /// A static table is a view of its rows.
    pub(crate) fn static_rows(rows: &RecordBatch) -> crate::Result<RelationKind> {
        let schema = Arc::new(names::folded(rows.schema_ref()));
        let table = MemTable::try_new(Arc::clone(&schema), vec![vec![crate::rows::named(rows, &schema)?]])?;
        Ok(RelationKind::View(
            LogicalPlanBuilder::scan("Static", provider_as_source(Arc::new(table)), None)?.build()?.into(),
        ))
    }

    pub(super) fn of(scan: &TableScan) -> crate::Result<&Self> {
        scan.source.downcast_ref().ok_or_else(|| Error::internal("a scan of something unknown"))
    }

    pub(crate) fn not_found<'a>(name: &str, known: impl Iterator<Item = &'a Arc<Self>> + Clone) -> Error {
        let is_unknown_here = |prefix| name.starts_with(prefix) && !known.clone().any(|it| it.name.starts_with(prefix));
        if is_unknown_here(SYSTEM_PREFIX) {
            return Error::unsupported(format!("{name} can be read only by a plain SELECT"));
        } else if is_unknown_here("dropped.") {
            return Error::unsupported(format!("{name} can be read only by a plain SELECT or a subscriber"));
        }
        let hint = suggestion(name, known.map(|relation| relation.name.as_str()));
        Error::new(ErrorKind::NotFound, format!("there is no stream, view or query named {name}{hint}"))
    }
}

impl TableSource for Relation {
    fn schema(&self) -> SchemaRef {
        match &self.kind {
            RelationKind::View(plan) => Arc::clone(plan.schema().inner()),
            _ => Arc::new(names::folded(&self.columns)),
        }
    }
}

/// Puts the plan of each view in the place of its scan. Until then the view stays closed, as its types were settled
/// under its own SQL version.
pub(super) fn open_views(plan: LogicalPlan) -> Result<LogicalPlan> {
    let open = |node: LogicalPlan| match &node {
        LogicalPlan::TableScan(scan)
            if let Ok(Relation { kind: RelationKind::View(view), .. }) = Relation::of(scan) =>
        {
            Ok(Transformed::yes(LogicalPlanBuilder::from((**view).clone()).alias(scan.table_name.clone())?.build()?))
        }
        _ => Ok(Transformed::no(node)),
    };
    Ok(plan.transform_up_with_subqueries(open)?.data)
}

pub(super) struct Context<'a> {
    relations: &'a [Arc<Relation>],
    relation_planners: [Arc<dyn RelationPlanner>; 1],
    uses: RefCell<Vec<String>>,
}

impl<'a> Context<'a> {
    pub(super) fn new(relations: &'a [Arc<Relation>], version: SqlVersion) -> Self {
        Self { relations, relation_planners: [Arc::new(WindowPlanner(version))], uses: RefCell::default() }
    }

    pub(super) fn planner(&self) -> SqlToRel<'_, Self> {
        SqlToRel::new(self)
    }

    pub(super) fn into_uses(self) -> Vec<String> {
        self.uses.into_inner()
    }
}

impl ContextProvider for Context<'_> {
    fn get_table_source(&self, name: TableReference) -> Result<Arc<dyn TableSource>> {
        let name = name.to_vec().join(".");
        let relation = self.relations.iter().find(|relation| relation.name.to_lowercase() == name);
        let relation = relation.ok_or_else(|| Relation::not_found(&name, self.relations.iter()))?;
        if let RelationKind::Unreadable(reason) = &relation.kind {
            return Err(Error::invalid(reason).into());
        }
        self.uses.borrow_mut().push(relation.name.clone());
        Ok(relation.clone())
    }

    fn get_relation_planners(&self) -> &[Arc<dyn RelationPlanner>] {
        &self.relation_planners
    }

    fn get_type_planner(&self) -> Option<Arc<dyn TypePlanner>> {
        Some(Arc::new(Timestamps))
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        state().expr_planners()
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        state().scalar_functions().get(name).cloned()
    }

    fn get_higher_order_meta(&self, name: &str) -> Option<Arc<HigherOrderUDF>> {
        state().higher_order_functions().get(name).cloned()
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        state().aggregate_functions().get(name).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        state().window_functions().get(name).cloned()
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        state().config_options()
    }

    fn udf_names(&self) -> Vec<String> {
        state().scalar_functions().keys().cloned().collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        state().higher_order_functions().keys().cloned().collect()
    }

    fn udaf_names(&self) -> Vec<String> {
        state().aggregate_functions().keys().cloned().collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        state().window_functions().keys().cloned().collect()
    }
}

/// Every spelling of `TIMESTAMP` is UTC in microseconds. DataFusion's nanoseconds would end in the year 2262.
#[derive(Debug)]
struct Timestamps;

impl TypePlanner for Timestamps {
    fn plan_type_field(&self, sql_type: &ast::DataType) -> Result<Option<FieldRef>> {
        let data_type = match sql_type {
            ast::DataType::Timestamp(..) | ast::DataType::Datetime(_) => TIMESTAMP,
            ast::DataType::Custom(name, _) if name.to_string().eq_ignore_ascii_case("timestamp_ltz") => TIMESTAMP,
            ast::DataType::Time(Some(_), ast::TimezoneInfo::None) => DataType::Time64(TimeUnit::Nanosecond),
            _ => return Ok(None),
        };
        Ok(Some(Arc::new(Field::new(if sql::is_instant(sql_type) { INSTANT } else { "" }, data_type, true))))
    }
}

//! `place.city` and `items[1].sku`. A field matches in its exact spelling, or else without regard to case.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::{
    common::{Column, DFSchema, TableReference},
    error::Result,
    functions::core::expr_fn::get_field,
    logical_expr::{
        Expr, ExprSchemable, GetFieldAccess,
        planner::{ExprPlanner, PlannerResult, RawFieldAccessExpr},
    },
};

use crate::{Error, error::suggestion};

pub(crate) fn field_planner() -> Arc<dyn ExprPlanner> {
    Arc::new(FieldPlanner)
}

#[derive(Debug)]
struct FieldPlanner;

/// Finds the field of `parent` that `name` refers to. Returns `None` if `parent` is not a struct.
fn find<'a>(parent: &'a DataType, name: &str) -> Result<Option<&'a FieldRef>> {
    let DataType::Struct(fields) = parent else { return Ok(None) };
    let exact = fields.iter().find(|field| field.name() == name);
    let field = exact.or_else(|| fields.iter().find(|field| field.name().to_lowercase() == name.to_lowercase()));
    let missing = || {
        let hint = suggestion(name, fields.iter().map(|field| field.name().as_str()));
        Error::invalid(format!("the struct has no field {name}{hint}")).into()
    };
    field.map(Some).ok_or_else(missing)
}

impl ExprPlanner for FieldPlanner {
    fn plan_compound_identifier(
        &self,
        column: &Field,
        qualifier: Option<&TableReference>,
        names: &[String],
    ) -> Result<PlannerResult<Vec<Expr>>> {
        let mut expr = Expr::Column(Column::from((qualifier, column)));
        let mut parent = Some(column);
        for name in names {
            parent = parent.map_or(Ok(None), |parent| find(parent.data_type(), name))?.map(AsRef::as_ref);
            expr = get_field(expr, parent.map_or(name, Field::name).as_str());
        }
        Ok(PlannerResult::Planned(expr))
    }

    fn plan_field_access(
        &self,
        access: RawFieldAccessExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawFieldAccessExpr>> {
        if let GetFieldAccess::NamedStructField { name } = &access.field_access
            && let (Some(Some(name)), Ok(parent)) = (name.try_as_str(), access.expr.get_type(schema))
            && let Some(field) = find(&parent, name)?
        {
            return Ok(PlannerResult::Planned(get_field(access.expr, field.name().as_str())));
        }
        Ok(PlannerResult::Original(access))
    }
}

//! `place.city`, matched without regard to case like any other name.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::{
    common::{Column, TableReference},
    error::Result,
    functions::core::expr_fn::get_field,
    logical_expr::{
        Expr,
        planner::{ExprPlanner, PlannerResult},
    },
};

pub(crate) fn field_planner() -> Arc<dyn ExprPlanner> {
    Arc::new(FieldPlanner)
}

#[derive(Debug)]
struct FieldPlanner;

impl ExprPlanner for FieldPlanner {
    fn plan_compound_identifier(
        &self,
        column: &Field,
        qualifier: Option<&TableReference>,
        names: &[String],
    ) -> Result<PlannerResult<Vec<Expr>>> {
        let (mut expr, mut parent) = (Expr::Column(Column::from((qualifier, column))), Some(column));
        for name in names {
            parent = match parent.map(Field::data_type) {
                Some(DataType::Struct(fields)) => {
                    fields.iter().find(|field| field.name().to_lowercase() == *name).map(AsRef::as_ref)
                }
                _ => None,
            };
            expr = get_field(expr, parent.map_or(name, Field::name).as_str());
        }
        Ok(PlannerResult::Planned(expr))
    }
}

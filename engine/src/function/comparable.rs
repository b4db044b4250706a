//! Values in a form that Arrow compares as SQL does.

use std::sync::Arc;

use arrow::{
    array::{Array, Int8Array, make_comparator},
    compute::SortOptions,
    datatypes::DataType,
};
use datafusion::{
    common::{
        DFSchema,
        tree_node::{Transformed, TreeNode},
    },
    error::Result,
    logical_expr::{BinaryExpr, Case, ColumnarValue, Expr, ExprSchemable, Operator, binary_expr, lit, when},
};

use super::{
    in_days,
    kernel::{Kernel, on_arrays},
};
use crate::floats;

/// The functions of lists that tell their items apart by their bits.
const MATCHING_ITEMS: [&str; 12] = [
    "array_distinct",
    "array_except",
    "array_has",
    "array_has_all",
    "array_has_any",
    "array_intersect",
    "array_position",
    "array_positions",
    "array_remove",
    "array_remove_all",
    "array_remove_n",
    "array_union",
];

/// Rewrites `expr` to use [SQL's floats](floats), and to order NULL above any other item of a list. The types in `expr`
/// must already be coerced.
pub(crate) fn with_sql_comparisons(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    let corrected = |expr| with_nulls_last(with_equal_zeros(expr, schema)?, schema).map(Transformed::yes);
    Ok(with_one_nan(expr.transform_up(corrected)?.data, schema)?.data)
}

/// Makes comparisons of nested values put a NULL item last, as ORDER BY does. Arrow's `<` puts it first.
fn with_nulls_last(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    use Operator::*;
    Ok(match expr {
        Expr::BinaryExpr(BinaryExpr { left, op: op @ (Lt | LtEq | Gt | GtEq), right })
            if left.get_type(schema)?.is_nested() =>
        {
            binary_expr(Order.call(DataType::Int8, vec![*left, *right]), op, lit(0_i8))
        }
        other => other,
    })
}

/// Makes CASE, `nullif` and the list functions treat the two zeros as equal. In DataFusion, `=` does, but they do not.
fn with_equal_zeros(mut expr: Expr, schema: &DFSchema) -> Result<Expr> {
    let compared: Vec<&mut Expr> = match &mut expr {
        Expr::Case(Case { expr: Some(operand), when_then_expr, .. }) => {
            when_then_expr.iter_mut().map(|(when, _)| when).chain([operand]).map(AsMut::as_mut).collect()
        }
        Expr::ScalarFunction(call) => match (call.func.name(), call.args.as_mut_slice()) {
            ("nullif", [value, other]) if floats::has_floats(&value.get_type(schema)?) => {
                return when(value.clone().eq(other.clone()).is_not_true(), value.clone()).end();
            }
            (name, args) if MATCHING_ITEMS.contains(&name) => args.iter_mut().collect(),
            _ => Vec::new(),
        },
        _ => Vec::new(),
    };
    for operand in compared {
        let data_type = operand.get_type(schema)?;
        if floats::has_floats(&data_type) {
            *operand = as_key(operand.clone(), data_type);
        }
    }
    Ok(expr)
}

fn with_one_nan(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    expr.transform_up(|expr| {
        let may_compute = match &expr {
            Expr::BinaryExpr(binary) => binary.op.is_numerical_operators(),
            Expr::Negative(_) | Expr::HigherOrderFunction(_) => true,
            Expr::ScalarFunction(call) => call.name() != Form::OneNan.name(),
            // The text '-NaN' has a sign.
            Expr::Cast(cast) => !cast.expr.get_type(schema)?.is_numeric(),
            Expr::TryCast(cast) => !cast.expr.get_type(schema)?.is_numeric(),
            _ => false,
        };
        match may_compute.then(|| expr.get_type(schema)).transpose()?.filter(floats::has_floats) {
            // Arithmetic accepts any NaN, so only the result of a chain of operators needs the standard one.
            Some(data_type) if matches!(expr, Expr::BinaryExpr(_) | Expr::Negative(_)) => {
                Ok(Transformed::yes(one_nan(expr.map_children(without_one_nan)?.data, data_type)))
            }
            Some(data_type) => Ok(Transformed::yes(one_nan(expr, data_type))),
            None => Ok(Transformed::no(expr)),
        }
    })
}

fn without_one_nan(expr: Expr) -> Result<Transformed<Expr>> {
    Ok(match expr {
        Expr::ScalarFunction(mut call) if call.name() == Form::OneNan.name() => Transformed::yes(call.args.remove(0)),
        other => Transformed::no(other),
    })
}

/// Wraps `value`, which has `data_type`, in a call that replaces every NaN with the standard one.
pub(crate) fn one_nan(value: Expr, data_type: DataType) -> Expr {
    Form::OneNan.call(data_type, vec![value])
}

/// Normalizes `value` for use as a key to sort or to partition by.
pub(crate) fn as_key(value: Expr, data_type: DataType) -> Expr {
    match data_type {
        DataType::Interval(_) => in_days(value),
        _ if floats::has_floats(&data_type) => Form::FloatKey.call(data_type, vec![value]),
        _ => value,
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
enum Form {
    OneNan,
    FloatKey,
}

impl Kernel for Form {
    fn name(&self) -> &str {
        match self {
            Self::OneNan => "one_nan",
            Self::FloatKey => "float_key",
        }
    }

    fn apply(&self, args: &[ColumnarValue], _: &DataType) -> Result<ColumnarValue> {
        on_arrays(args, |args| match self {
            Self::OneNan => Ok(floats::with_one_nan(&args[0])?),
            Self::FloatKey => Ok(floats::as_key(&args[0])),
        })
    }
}

/// Compares two nested values, and returns -1, 0 or 1.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Order;

impl Kernel for Order {
    fn name(&self) -> &str {
        "order"
    }

    fn apply(&self, args: &[ColumnarValue], _: &DataType) -> Result<ColumnarValue> {
        on_arrays(args, |args| {
            let (left, right) = (floats::as_key(&args[0]), floats::as_key(&args[1]));
            let compare = make_comparator(&left, &right, SortOptions::default().nulls_last())?;
            let order = |row| (left.is_valid(row) && right.is_valid(row)).then(|| compare(row, row) as i8);
            Ok(Arc::new((0..left.len()).map(order).collect::<Int8Array>()))
        })
    }
}

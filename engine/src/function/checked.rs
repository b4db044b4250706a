//! Expressions that fail where DataFusion's would wrap round, exceed the digits of a type, or take several rows for
//! one.

use std::sync::Arc;

use arrow::{
    array::AsArray,
    compute::kernels::numeric,
    datatypes::{DataType, Decimal128Type, Decimal256Type, Int64Type},
};
use datafusion::{
    common::{exec_datafusion_err, exec_err},
    error::Result,
    logical_expr::{ColumnarValue, Expr, Operator},
    physical_expr_common::datum::apply,
};

use super::kernel::{Kernel, on_arrays, strict_cast};
use crate::types::type_name;

/// Builds `left op right` with an overflow check, for `+`, `-` or `*` on integers of `data_type`.
pub(crate) fn checked(left: Expr, op: Operator, right: Expr, data_type: DataType) -> Expr {
    Checked(op).call(data_type, vec![left, right])
}

/// Casts a `number` that was computed in a wider type to the type that SQL promises. The cast fails on overflow.
pub(crate) fn narrowed(number: Expr, data_type: DataType) -> Expr {
    Narrow.call(data_type, vec![number])
}

/// Wraps the `value` of a subquery in a check that fails if its `count` of rows is more than one.
pub(crate) fn only_value(value: Expr, count: Expr, data_type: DataType) -> Expr {
    OnlyValue.call(data_type, vec![value, count])
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct OnlyValue;

impl Kernel for OnlyValue {
    fn name(&self) -> &str {
        "only_value"
    }

    fn apply(&self, args: &[ColumnarValue], _: &DataType) -> Result<ColumnarValue> {
        on_arrays(args, |args| match args[1].as_primitive::<Int64Type>().values().iter().find(|&&count| count > 1) {
            Some(count) => {
                exec_err!("a subquery that stands for one value has {count} rows; aggregate them, or add LIMIT 1")
            }
            None => Ok(Arc::clone(&args[0])),
        })
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Checked(Operator);

impl Kernel for Checked {
    fn name(&self) -> &str {
        match self.0 {
            Operator::Plus => "add",
            Operator::Minus => "subtract",
            _ => "multiply",
        }
    }

    fn apply(&self, args: &[ColumnarValue], _: &DataType) -> Result<ColumnarValue> {
        let kernel = match self.0 {
            Operator::Plus => numeric::add,
            Operator::Minus => numeric::sub,
            _ => numeric::mul,
        };
        apply(&args[0], &args[1], kernel)
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Narrow;

impl Kernel for Narrow {
    fn name(&self) -> &str {
        "narrow"
    }

    fn apply(&self, args: &[ColumnarValue], result: &DataType) -> Result<ColumnarValue> {
        let narrow = |args: &[_]| {
            let values = strict_cast(&args[0], result)?;
            // A cast to the same type checks nothing.
            match *result {
                DataType::Decimal128(precision, _) => {
                    values.as_primitive::<Decimal128Type>().validate_decimal_precision(precision)?
                }
                DataType::Decimal256(precision, _) => {
                    values.as_primitive::<Decimal256Type>().validate_decimal_precision(precision)?
                }
                _ => {}
            }
            Ok(values)
        };
        on_arrays(args, narrow).map_err(|_| overflow(result))
    }
}

pub(super) fn overflow(result: &DataType) -> datafusion::error::DataFusionError {
    exec_datafusion_err!("overflow: a result does not fit in {}; cast its values to DOUBLE", type_name(result))
}

//! Integer arithmetic that fails where DataFusion's would wrap round. The planner puts these in; SQL cannot name them.

use std::sync::Arc;

use arrow::{
    compute::{CastOptions, cast_with_options, kernels::numeric},
    datatypes::{DataType, Field, FieldRef},
};
use datafusion::{
    common::exec_datafusion_err,
    error::Result,
    logical_expr::{
        ColumnarValue, Expr, Operator, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
        Volatility,
    },
    physical_expr_common::datum::apply,
};

/// `left op right`, for `+`, `-` or `*` on integers of `data_type`.
pub(crate) fn checked(left: Expr, op: Operator, right: Expr, data_type: DataType) -> Expr {
    call(Operation::Arithmetic(op), data_type, vec![left, right])
}

/// A sum that was accumulated in a wider type, in the type that SQL promises.
pub(crate) fn narrowed_sum(sum: Expr, data_type: DataType) -> Expr {
    call(Operation::NarrowSum, data_type, vec![sum])
}

fn call(operation: Operation, data_type: DataType, arguments: Vec<Expr>) -> Expr {
    let signature = Signature::any(arguments.len(), Volatility::Immutable);
    ScalarUDF::from(Checked { operation, data_type, signature }).call(arguments)
}

#[derive(Debug, PartialEq, Eq, Hash)]
enum Operation {
    Arithmetic(Operator),
    NarrowSum,
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Checked {
    operation: Operation,
    data_type: DataType,
    signature: Signature,
}

impl ScalarUDFImpl for Checked {
    fn name(&self) -> &str {
        match self.operation {
            Operation::Arithmetic(Operator::Plus) => "add",
            Operation::Arithmetic(Operator::Minus) => "subtract",
            Operation::Arithmetic(_) => "multiply",
            Operation::NarrowSum => "narrow",
        }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.data_type.clone())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let nullable = args.arg_fields.iter().any(|field| field.is_nullable());
        Ok(Arc::new(Field::new(self.name(), self.data_type.clone(), nullable)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let args = &call.args;
        match self.operation {
            Operation::Arithmetic(Operator::Plus) => apply(&args[0], &args[1], numeric::add),
            Operation::Arithmetic(Operator::Minus) => apply(&args[0], &args[1], numeric::sub),
            Operation::Arithmetic(_) => apply(&args[0], &args[1], numeric::mul),
            Operation::NarrowSum => {
                let options = CastOptions { safe: false, ..CastOptions::default() };
                let narrowed = cast_with_options(&args[0].to_array(call.number_rows)?, &self.data_type, &options);
                let overflow =
                    |_| exec_datafusion_err!("overflow: a sum does not fit in its type; cast its values to DOUBLE");
                Ok(narrowed.map_err(overflow)?.into())
            }
        }
    }
}

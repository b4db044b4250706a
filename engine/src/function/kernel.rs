//! Functions that the planner puts in the place of DataFusion's. SQL cannot name them.

use std::{fmt::Debug, hash::Hash, sync::Arc};

use arrow::{
    array::ArrayRef,
    compute::{CastOptions, cast_with_options},
    datatypes::{DataType, Field, FieldRef},
};
use datafusion::{
    common::ScalarValue,
    error::Result,
    logical_expr::{
        ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
    },
};

/// The implementation of an internal scalar function.
pub(super) trait Kernel: Debug + Eq + Hash + Send + Sync + Sized + 'static {
    /// Returns the name that EXPLAIN shows.
    fn name(&self) -> &str;

    /// Whether the function can return NULL for arguments that are not NULL.
    fn adds_nulls(&self) -> bool {
        false
    }

    fn apply(&self, args: &[ColumnarValue], result: &DataType) -> Result<ColumnarValue>;

    /// Builds a call of the function. The `arguments` must have the types that the kernel expects, since nothing
    /// coerces them.
    fn call(self, result: DataType, arguments: Vec<Expr>) -> Expr {
        let signature = Signature::any(arguments.len(), Volatility::Immutable);
        ScalarUDF::from(Function { kernel: self, result, signature }).call(arguments)
    }
}

/// Applies `work` to `args` as arrays of one length. If all arguments are scalars, so is the result.
pub(super) fn on_arrays(
    args: &[ColumnarValue],
    work: impl FnOnce(&[ArrayRef]) -> Result<ArrayRef>,
) -> Result<ColumnarValue> {
    let result = work(&ColumnarValue::values_to_arrays(args)?)?;
    if args.iter().all(|argument| matches!(argument, ColumnarValue::Scalar(_))) {
        return Ok(ScalarValue::try_from_array(&result, 0)?.into());
    }
    Ok(result.into())
}

/// Casts `values`. A value that does not fit is an error, rather than NULL.
pub(super) fn strict_cast(values: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(values, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Function<K> {
    kernel: K,
    result: DataType,
    signature: Signature,
}

impl<K: Kernel> ScalarUDFImpl for Function<K> {
    fn name(&self) -> &str {
        self.kernel.name()
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.result.clone())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let nullable = self.kernel.adds_nulls() || args.arg_fields.iter().any(|field| field.is_nullable());
        Ok(Arc::new(Field::new(self.name(), self.result.clone(), nullable)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        self.kernel.apply(&call.args, &self.result)
    }
}

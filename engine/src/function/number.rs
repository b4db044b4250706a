//! Number literals whose type depends on their context: one is exact beside a DECIMAL, and otherwise a DOUBLE.

use std::sync::Arc;

use arrow::datatypes::{DECIMAL256_MAX_PRECISION, DataType, Field, FieldRef, i256};
use datafusion::{
    common::{ScalarValue, internal_datafusion_err},
    error::Result,
    logical_expr::{
        ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
    },
};

use super::decimal::Digits;

/// The function that stands for such a literal until it has its type. Its argument is the literal's text.
pub(crate) const NAME: &str = crate::error::NUMBER_FUNCTION;

pub(super) fn function() -> ScalarUDF {
    Number(Signature::any(1, Volatility::Immutable)).into()
}

/// Whether the literal `text` has a point or is an integer beyond 64 bits, and a DECIMAL can hold it.
pub(crate) fn needs_digits(text: &str) -> bool {
    text.parse::<i64>().is_err() && text.parse::<u64>().is_err() && exact(text).is_some()
}

/// Returns the text of the literal, if `expr` is a call of [`NAME`].
pub(crate) fn text(expr: &Expr) -> Option<&str> {
    match expr {
        Expr::ScalarFunction(call) if call.name() == NAME => call.args.first()?.as_literal()?.try_as_str()?,
        Expr::Alias(alias) => text(&alias.expr),
        _ => None,
    }
}

/// Parses `text` as a DECIMAL with exactly its own digits. Returns `None` if it has an exponent or too many digits.
pub(crate) fn exact(text: &str) -> Option<ScalarValue> {
    let (whole, places) = text.split_once('.').unwrap_or((text, ""));
    let count = whole.trim_start_matches(['-', '0']).len() + places.len();
    if count > DECIMAL256_MAX_PRECISION.into() || !places.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let value: i256 = format!("{whole}{places}").parse().ok()?;
    let digits = Digits { whole: (count.max(1) - places.len()) as i16, places: places.len() as i16 };
    Some(match digits.holding_type() {
        DataType::Decimal128(precision, scale) => ScalarValue::Decimal128(value.to_i128(), precision, scale),
        _ => ScalarValue::Decimal256(Some(value), count as u8, places.len() as i8),
    })
}

/// Returns the value that the literal `text` has when no DECIMAL is beside it.
pub(crate) fn alone(text: &str) -> Result<ScalarValue> {
    let value = if text.contains('.') { text.parse::<f64>().ok().map(ScalarValue::from) } else { exact(text) };
    value.ok_or_else(|| internal_datafusion_err!("{text} is not a number"))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Number(Signature);

fn value_of(text: Option<&ScalarValue>) -> Result<ScalarValue> {
    alone(text.and_then(|text| text.try_as_str()?).unwrap_or_default())
}

impl ScalarUDFImpl for Number {
    fn name(&self) -> &str {
        NAME
    }

    fn schema_name(&self, args: &[Expr]) -> Result<String> {
        Ok(args.iter().filter_map(|text| text.as_literal()?.try_as_str()?).collect())
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Float64)
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        Ok(Arc::new(Field::new(NAME, value_of(args.scalar_arguments[0])?.data_type(), false)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let text = if let ColumnarValue::Scalar(text) = &call.args[0] { Some(text) } else { None };
        Ok(value_of(text)?.into())
    }
}

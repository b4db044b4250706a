//! Quotients and products of decimals, rounded half away from zero. Arrow's are cut off, or overflow early.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, AsArray, Decimal256Array},
    compute::try_binary,
    datatypes::{DECIMAL128_MAX_PRECISION, DECIMAL256_MAX_PRECISION, DataType, Decimal256Type, i256},
    error::ArrowError,
};
use datafusion::{
    common::{DFSchema, internal_datafusion_err},
    error::Result,
    logical_expr::{
        ColumnarValue, Expr, ExprSchemable,
        planner::{ExprPlanner, PlannerResult, RawBinaryExpr},
    },
    sql::sqlparser::ast::BinaryOperator,
};

use super::{
    checked::overflow,
    kernel::{Kernel, on_arrays, strict_cast},
};

/// The name of a call that [`product`] makes.
pub(crate) const PRODUCT: &str = "multiply";

/// The digits of an exact type, before and after its point.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Digits {
    pub(crate) whole: i16,
    pub(crate) places: i16,
}

impl Digits {
    /// Returns the digits of a decimal or an integer type.
    pub(crate) fn of(data_type: &DataType) -> Option<Self> {
        use DataType::*;
        let (precision, scale) = match *data_type {
            Decimal32(precision, scale) | Decimal64(precision, scale) => (precision, scale),
            Decimal128(precision, scale) | Decimal256(precision, scale) => (precision, scale),
            Int8 | UInt8 => (3, 0),
            Int16 | UInt16 => (5, 0),
            Int32 | UInt32 => (10, 0),
            Int64 | UInt64 => (20, 0),
            _ => return None,
        };
        Some(Self { whole: i16::from(precision) - i16::from(scale), places: scale.into() })
    }

    pub(crate) fn count(self) -> i16 {
        self.whole + self.places
    }

    /// Returns the digits that hold the values of both `self` and `other`.
    pub(crate) fn covering(self, other: Self) -> Self {
        Self { whole: self.whole.max(other.whole), places: self.places.max(other.places) }
    }

    /// Returns the decimal type with these places, and as many whole digits as `limit` leaves room for.
    pub(crate) fn within(self, limit: i16) -> DataType {
        let (precision, scale) = (self.count().clamp(1, limit) as u8, self.places.min(limit) as i8);
        if limit <= DECIMAL128_MAX_PRECISION.into() {
            DataType::Decimal128(precision, scale)
        } else {
            DataType::Decimal256(precision, scale)
        }
    }

    /// Returns the narrowest decimal type that has all these digits, or else the widest one.
    pub(crate) fn holding_type(self) -> DataType {
        let fits = self.count() <= DECIMAL128_MAX_PRECISION.into();
        self.within(if fits { DECIMAL128_MAX_PRECISION } else { DECIMAL256_MAX_PRECISION }.into())
    }
}

/// Builds `left / right` in the type `result`. Each operand is a decimal or an integer.
pub(crate) fn quotient(left: Expr, right: Expr, result: DataType) -> Expr {
    Rounded::Quotient.call(result, vec![left, right])
}

/// Builds `left * right` in the type `result`, which has fewer places than the exact product.
pub(crate) fn product(left: Expr, right: Expr, result: DataType) -> Expr {
    Rounded::Product.call(result, vec![left, right])
}

pub(crate) fn product_planner() -> Arc<dyn ExprPlanner> {
    Arc::new(ProductPlanner)
}

/// Binds a product with more places than any type has, which DataFusion refuses. The typing rules then round the
/// product.
#[derive(Debug)]
struct ProductPlanner;

impl ExprPlanner for ProductPlanner {
    fn plan_binary_op(&self, raw: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let decimal = |operand: &Expr| operand.get_type(schema).ok().filter(DataType::is_decimal);
        // The right operand is tested first, as the left one can be a long chain.
        if raw.op == BinaryOperator::Multiply
            && decimal(&raw.right).is_some()
            && let Some(left) = decimal(&raw.left)
            && (raw.left.clone() * raw.right.clone()).get_type(schema).is_err()
        {
            return Ok(PlannerResult::Planned(product(raw.left, raw.right, left)));
        }
        Ok(PlannerResult::Original(raw))
    }
}

pub(super) fn power_of_ten(exponent: i16) -> Option<i256> {
    i256::from_i128(10).checked_pow(exponent.try_into().ok()?)
}

/// Returns the integer nearest to `dividend / divisor`.
pub(super) fn divide_rounding(dividend: i256, divisor: i256) -> Option<i256> {
    let quotient = match (dividend.to_i128(), divisor.to_i128()) {
        (Some(dividend), Some(divisor)) => i256::from_i128(dividend.checked_div(divisor)?),
        _ => dividend.checked_div(divisor)?,
    };
    let remainder = (dividend - quotient * divisor).checked_abs()?;
    if remainder < divisor.checked_abs()? - remainder {
        Some(quotient)
    } else {
        quotient.checked_add(dividend.signum() * divisor.signum())
    }
}

/// Returns the unscaled values of decimals or integers, and their number of places.
pub(super) fn unscaled(values: &ArrayRef) -> Result<(Decimal256Array, i16)> {
    let digits = Digits::of(values.data_type()).ok_or_else(|| internal_datafusion_err!("a number is not exact"))?;
    let wide = strict_cast(values, &DataType::Decimal256(DECIMAL256_MAX_PRECISION, digits.places as i8))?;
    Ok((wide.as_primitive::<Decimal256Type>().clone(), digits.places))
}

/// Converts unscaled `values` to decimals of the type `result`.
pub(super) fn scaled(values: Decimal256Array, result: &DataType) -> Result<ArrayRef> {
    let digits = Digits::of(result).ok_or_else(|| internal_datafusion_err!("a result is not exact"))?;
    let values = values.with_data_type(DataType::Decimal256(DECIMAL256_MAX_PRECISION, digits.places as i8));
    values.validate_decimal_precision(digits.count() as u8).map_err(|_| overflow(result))?;
    strict_cast(&(Arc::new(values) as ArrayRef), result)
}

#[derive(Debug, PartialEq, Eq, Hash)]
enum Rounded {
    Quotient,
    Product,
}

impl Kernel for Rounded {
    fn name(&self) -> &str {
        match self {
            Self::Quotient => "divide",
            Self::Product => PRODUCT,
        }
    }

    fn apply(&self, args: &[ColumnarValue], result: &DataType) -> Result<ColumnarValue> {
        on_arrays(args, |args| {
            let (left, left_places) = unscaled(&args[0])?;
            let (right, right_places) = unscaled(&args[1])?;
            let places = Digits::of(result).map_or(0, |digits| digits.places);
            let shift = power_of_ten(match self {
                Self::Quotient => places - left_places + right_places,
                Self::Product => left_places + right_places - places,
            });
            let compute = |left: i256, right: i256| match self {
                Self::Quotient => divide_rounding(left.checked_mul(shift?)?, right),
                Self::Product => divide_rounding(left.checked_mul(right)?, shift?),
            };
            let values = try_binary(&left, &right, |left, right| match compute(left, right) {
                Some(value) => Ok(value),
                None if right == i256::ZERO => Err(ArrowError::DivideByZero),
                // No type holds this value, so it is reported as an overflow.
                None => Ok(i256::MAX),
            });
            scaled(values?, result)
        })
    }
}

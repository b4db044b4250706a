//! The rules for decimals: a result is exact, or rounded at a stated place, or an error.

use std::sync::Arc;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DECIMAL256_MAX_PRECISION, DataType};
use datafusion::{
    common::plan_err,
    error::Result,
    functions::core::expr_fn::coalesce,
    logical_expr::{BinaryExpr, Expr, Operator, WindowFunctionDefinition, cast, expr::ScalarFunction},
};

use super::{Purpose, Typing};
use crate::{
    SqlVersion,
    function::{DecimalTotal, Digits, product, quotient},
};

/// The least and the preferred number of places of a quotient. It gets the preferred number if its whole digits leave
/// room, and never has fewer places than its dividend.
const QUOTIENT_PLACES: (i16, i16) = (12, 16);
/// A product is rounded only if its places would leave it fewer whole digits than this.
const PRODUCT_WHOLE_DIGITS: i16 = 12;
/// A product that is rounded keeps this many places, or as many as one of its factors has.
const PRODUCT_PLACES: i16 = 18;
/// A sum has this many digits more than its values, as far as their width allows.
const SUM_DIGITS: u8 = 10;

impl Typing<'_> {
    /// Applies the rule for the arithmetic in `expr`, if that involves a DECIMAL.
    pub(super) fn decimal_arithmetic(&self, mut expr: Expr) -> Result<Expr> {
        // A BIGINT UNSIGNED and a signed integer also make a DECIMAL.
        let is_decimal = self.type_of(&expr).is_decimal();
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = &mut expr else { return Ok(expr) };
        let has_decimal = is_decimal || self.type_of(left).is_decimal() || self.type_of(right).is_decimal();
        if self.version == SqlVersion::V1 || !has_decimal {
            return Ok(expr);
        }
        self.make_exact(left)?;
        self.make_exact(right)?;
        let types = [self.type_of(left), self.type_of(right)];
        let [Some(first), Some(second)] = types.each_ref().map(Digits::of) else { return Ok(expr) };
        let limit = digit_limit(&types);
        Ok(match op {
            Operator::Divide => {
                let result = quotient_type(first.whole + second.places, first.places, limit);
                quotient((**left).clone(), (**right).clone(), result)
            }
            Operator::Multiply => {
                let exact = Digits { whole: first.whole + second.whole, places: first.places + second.places };
                let places = (limit - exact.whole).max(PRODUCT_PLACES).max(first.places).max(second.places);
                if exact.places <= places.max(limit - PRODUCT_WHOLE_DIGITS) {
                    return Ok(expr);
                }
                product((**left).clone(), (**right).clone(), Digits { places, ..exact }.within(limit))
            }
            _ => expr,
        })
    }

    /// Widens the value of `lag` or `lead` to hold a default with a fraction, which DataFusion would cut to fit.
    pub(super) fn fractional_default(&self, expr: &mut Expr) -> Result<()> {
        let (Expr::WindowFunction(call), SqlVersion::V2) = (expr, self.version) else { return Ok(()) };
        let ("lag" | "lead", [value, _, default]) = (call.fun.name(), call.params.args.as_mut_slice()) else {
            return Ok(());
        };
        let of_value = self.type_of(value);
        let of_default = self.type_of(default);
        if Digits::of(&of_value).is_some() && (of_default.is_floating() || of_default.is_decimal()) {
            self.unify(vec![value, default], Purpose::Choose)?;
            let common = self.type_of(&coalesce(vec![value.clone(), default.clone()]));
            *value = cast(value.clone(), common);
        }
        Ok(())
    }

    /// Rewrites `trunc` of a 64-bit integer to avoid the DOUBLE that would lose its last digits.
    pub(super) fn truncated_integer(&self, call: &ScalarFunction) -> Option<Expr> {
        let ([value, places @ ..], SqlVersion::V2) = (call.args.as_slice(), self.version) else { return None };
        let data_type = Some(self.type_of(value)).filter(|own| matches!(own, DataType::Int64 | DataType::UInt64))?;
        let [places] = places else { return Some(value.clone()) };
        Some(cast(call.func.call(vec![cast(value.clone(), DataType::Decimal128(20, 0)), places.clone()]), data_type))
    }

    /// Gives an average or a median of decimals the places of a quotient. A sum of the widest decimals gets a total
    /// that cannot wrap round.
    pub(super) fn decimal_aggregate(&self, call: &mut Expr) {
        let (function, arguments) = match call {
            Expr::AggregateFunction(call) => (&mut call.func, &mut call.params.args),
            Expr::WindowFunction(call) => match &mut call.fun {
                WindowFunctionDefinition::AggregateUDF(function) => (function, &mut call.params.args),
                WindowFunctionDefinition::WindowUDF(_) => return,
            },
            _ => return,
        };
        let ([values, ..], SqlVersion::V2) = (arguments.as_mut_slice(), self.version) else { return };
        let data_type = self.type_of(values);
        let Some(digits) = Digits::of(&data_type).filter(|_| data_type.is_decimal()) else { return };
        let limit = digit_limit(std::slice::from_ref(&data_type));
        *function = Arc::new(match (function.name(), &data_type) {
            ("avg", _) => DecimalTotal::average(digits, quotient_type(digits.whole, digits.places, limit)),
            ("median" | "percentile_cont", _) => {
                // These interpolate in the type of their values, which must all still fit.
                let places = (limit - digits.whole).min(QUOTIENT_PLACES.1).max(digits.places);
                *values = cast(values.clone(), Digits { places, ..digits }.within(limit));
                return;
            }
            ("sum", &DataType::Decimal256(precision, scale)) if precision + SUM_DIGITS > DECIMAL256_MAX_PRECISION => {
                DecimalTotal::sum(DataType::Decimal256(DECIMAL256_MAX_PRECISION, scale))
            }
            _ => return,
        });
    }
}

/// Refuses a bit operation on a float, whose fraction DataFusion would drop.
pub(super) fn check_bits(op: Operator, types: &[DataType]) -> Result<()> {
    if types.iter().any(DataType::is_floating) {
        let way_out = if op == Operator::BitwiseXor { "for a power, write power(a, b)" } else { "cast its operands" };
        return plan_err!("{} works on the bits of integers; {way_out}", op.to_string().replace("BIT_XOR", "^"));
    }
    Ok(())
}

/// Casts `operands`, of which one is a DECIMAL, where the type that DataFusion would pick cannot hold them all.
pub(super) fn unify(operands: &mut [&mut Expr], types: &[DataType], purpose: Purpose) {
    let is_compared = matches!(purpose, Purpose::Compare | Purpose::Match);
    let common = match types.iter().filter_map(Digits::of).reduce(Digits::covering) {
        // No DECIMAL holds a NaN, a very large float or a very small one.
        _ if types.iter().any(DataType::is_floating) => DataType::Float64,
        Some(digits) if is_compared && digits.count() > DECIMAL128_MAX_PRECISION.into() => digits.holding_type(),
        _ => return,
    };
    for (operand, data_type) in operands.iter_mut().zip(types) {
        if data_type.is_numeric() && *data_type != common {
            **operand = cast(operand.clone(), common.clone());
        }
    }
}

/// Returns the most digits that a result may have. That is 38 unless an operand has more, as many clients cannot read
/// more.
fn digit_limit(operands: &[DataType]) -> i16 {
    let is_wide = operands.iter().any(|operand| matches!(operand, DataType::Decimal256(..)));
    if is_wide { DECIMAL256_MAX_PRECISION } else { DECIMAL128_MAX_PRECISION }.into()
}

fn quotient_type(whole: i16, dividend_places: i16, limit: i16) -> DataType {
    let places = (limit - whole).clamp(QUOTIENT_PLACES.0, QUOTIENT_PLACES.1).max(dividend_places);
    Digits { whole, places }.within(limit)
}

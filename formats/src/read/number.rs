//! Parses numbers from text, exactly or not at all.

use super::column::Reason;

const OUT_OF_RANGE: Reason = "out of the range of the column's type";

/// Parses an integer. `31`, `31.0` and `3.1e1` are integers; `31.5` is not.
#[inline(always)]
pub(super) fn integer<T: TryFrom<i64> + TryFrom<i128>>(text: &[u8]) -> Result<T, Reason> {
    match whole_number(text) {
        Some(value) => T::try_from(value).map_err(|_| OUT_OF_RANGE),
        None => match scaled(text, 0) {
            Ok((value, true)) => T::try_from(value).map_err(|_| OUT_OF_RANGE),
            Err(OUT_OF_RANGE) => Err(OUT_OF_RANGE),
            _ => Err("not an integer"),
        },
    }
}

/// Parses the commonest spellings of a number: `31`, and `31.0` as data frames write a column with gaps.
#[inline(always)]
fn whole_number(text: &[u8]) -> Option<i64> {
    digits(text.strip_suffix(b".0").unwrap_or(text))
}

/// Parses 1 to 18 digits.
#[inline(always)]
pub(super) fn digits(text: &[u8]) -> Option<i64> {
    if text.is_empty() || text.len() > 18 {
        return None;
    }
    text.iter().try_fold(0, |value, byte| byte.is_ascii_digit().then(|| value * 10 + i64::from(byte - b'0')))
}

/// Returns the decimal number in `text` times `10^scale`, rounded down, and whether that is exact.
pub(super) fn scaled(text: &[u8], scale: i64) -> Result<(i128, bool), Reason> {
    const NOT_A_NUMBER: Reason = "not a number";
    if let Some(whole) = digits(text).filter(|_| (0..=18).contains(&scale)) {
        return Ok((i128::from(whole) * i128::from(10_i64.pow(scale as u32)), true));
    }
    let (mantissa, exponent) = match text.iter().position(|byte| matches!(byte, b'e' | b'E')) {
        Some(at) => {
            let (negative, exponent) = signed(&text[at + 1..]);
            (&text[..at], digits(exponent).ok_or(NOT_A_NUMBER)? * if negative { -1 } else { 1 })
        }
        None => (text, 0),
    };
    let (negative, mantissa) = signed(mantissa);
    let point = mantissa.iter().position(|&byte| byte == b'.').unwrap_or(mantissa.len());
    let all = || mantissa[..point].iter().chain(mantissa.iter().skip(point + 1));
    if all().next().is_none() || !all().all(u8::is_ascii_digit) {
        return Err(NOT_A_NUMBER);
    }
    let whole_digits = usize::try_from(point as i64 + exponent + scale).unwrap_or(0);
    // No i128 has 40 digits, so further zeros change nothing.
    let mut whole = all().chain(&[b'0'; 40]).take(whole_digits);
    let value = whole.try_fold(0_i128, |value, digit| value.checked_mul(10)?.checked_add((digit - b'0').into()));
    let value = value.ok_or(OUT_OF_RANGE)?;
    let exact = all().skip(whole_digits).all(|&digit| digit == b'0');
    Ok((if negative { -value - i128::from(!exact) } else { value }, exact))
}

fn signed(text: &[u8]) -> (bool, &[u8]) {
    match text {
        [b'-', rest @ ..] => (true, rest),
        [b'+', rest @ ..] => (false, rest),
        _ => (false, text),
    }
}

#[inline(always)]
pub(super) fn double(text: &[u8]) -> Result<f64, Reason> {
    match whole_number(text) {
        Some(value) => Ok(value as f64),
        None => float(text),
    }
}

pub(super) fn float<T: fast_float2::FastFloat + Into<f64>>(text: &[u8]) -> Result<T, Reason> {
    match fast_float2::parse::<T, _>(text) {
        Ok(value) if value.into().is_infinite() && text.iter().any(u8::is_ascii_digit) => Err(OUT_OF_RANGE),
        Ok(value) => Ok(value),
        Err(_) => Err("not a number"),
    }
}

pub(super) fn decimal(text: &[u8], precision: u8, scale: i8) -> Result<i128, Reason> {
    match scaled(text, scale.into())? {
        (_, false) => Err("more decimal places than the column's type has"),
        (value, _) if value.unsigned_abs() >= 10_u128.pow(precision.into()) => Err(OUT_OF_RANGE),
        (value, _) => Ok(value),
    }
}

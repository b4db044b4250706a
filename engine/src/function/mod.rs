//! The functions that Weir adds to DataFusion's, or puts in their place.

mod bounded;
mod calendar;
mod casts;
mod checked;
mod comparable;
mod decimal;
mod decimal_total;
mod fields;
mod flink;
mod interval_length;
mod intervals;
pub(crate) mod java_pattern;
mod kernel;
pub(crate) mod number;
mod parse_time;
mod percentile;
mod rounding;
mod shift;
mod sliding;
mod string_agg;
mod text_parts;

use std::sync::Arc;

pub(crate) use bounded::{bounded, bounded_concatenation};
pub(crate) use calendar::{FROM_SECONDS, binned, from_seconds, in_calendar, in_zone, truncated};
pub(crate) use casts::checked_cast;
pub(crate) use checked::{checked, narrowed, only_value};
pub(crate) use comparable::{as_key, one_nan, with_sql_comparisons};
use datafusion::{error::Result, execution::FunctionRegistry, functions::math::signum};
pub(crate) use decimal::{Digits, PRODUCT, product, product_planner, quotient};
pub(crate) use decimal_total::DecimalTotal;
pub(crate) use fields::field_planner;
pub(crate) use interval_length::{extreme_interval, in_days};
pub(crate) use intervals::{interval_planner, seconds_of};
pub(crate) use parse_time::{check_pattern, parsed_time};
pub(crate) use percentile::{constant_percentile, interpolate};
pub(crate) use rounding::to_places;
pub(crate) use shift::shift_by_row;
pub(crate) use sliding::without_subtraction;

pub(crate) fn register(registry: &mut dyn FunctionRegistry) -> Result<()> {
    let sign = signum().as_ref().clone().with_aliases(["sign"]);
    for function in flink::functions().chain(text_parts::functions()).chain([number::function(), sign]) {
        registry.register_udf(Arc::new(function))?;
    }
    for function in percentile::functions().into_iter().chain([string_agg::function()]) {
        registry.register_udaf(Arc::new(function))?;
    }
    bounded::register(registry)?;
    weir_udafs::register(registry)
}

/// Caches the value parsed from a text argument. The text is parsed again only when it changes, so a constant is parsed
/// once.
struct ParseCache<'a, T>(Option<(&'a str, T)>);

impl<T> Default for ParseCache<'_, T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<'a, T> ParseCache<'a, T> {
    fn get_or_parse(&mut self, text: &'a str, read: impl FnOnce(&str) -> Result<T>) -> Result<&mut T> {
        self.0.take_if(|(seen, _)| *seen != text);
        match &mut self.0 {
            Some((_, value)) => Ok(value),
            none => Ok(&mut none.insert((text, read(text)?)).1),
        }
    }
}

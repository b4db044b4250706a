//! The functions that Weir adds to DataFusion's.

mod checked;
mod fields;
mod flink;
mod intervals;
pub(crate) mod java_pattern;

use std::sync::Arc;

pub(crate) use checked::{checked, narrowed_sum};
use datafusion::{error::Result, execution::FunctionRegistry};
pub(crate) use fields::field_planner;
pub(crate) use intervals::interval_planner;

pub(crate) fn register(registry: &mut dyn FunctionRegistry) -> Result<()> {
    for function in flink::functions() {
        registry.register_udf(Arc::new(function))?;
    }
    weir_udafs::register(registry)
}

//! Weir's aggregates, for any DataFusion program. Each has mergeable state and skips NULLs.
//!
//! | Aggregate | Result |
//! |---|---|
//! | `welford_stddev(x)`, `welford_stddev_pop(x)` | the sample and the population standard deviation |
//! | `tdigest_quantile(x, q [, compression])` | a quantile, within 1% of rank and exact at 0 and 1 |
//! | `top_failures(vault_id, model, serial_number [, k])` | the `k` vaults with most rows, each with its disks |
//!
//! ```
//! let mut context = datafusion::prelude::SessionContext::new();
//! weir_udafs::register(&mut context)?;
//! # datafusion::error::Result::<()>::Ok(())
//! ```

mod arguments;
mod quantile;
mod single_group;
mod sketch;
mod top_failures;
mod welford;

use std::sync::Arc;

use datafusion::{error::Result, execution::FunctionRegistry, logical_expr::AggregateUDF};

/// Registers every aggregate in a `SessionContext`, a `SessionState` or another registry.
pub fn register(registry: &mut dyn FunctionRegistry) -> Result<()> {
    let aggregates: [AggregateUDF; 4] = [
        welford::Stddev::new(welford::Estimate::Sample).into(),
        welford::Stddev::new(welford::Estimate::Population).into(),
        quantile::Quantile::new().into(),
        top_failures::TopFailures::new().into(),
    ];
    for aggregate in aggregates {
        registry.register_udaf(Arc::new(aggregate))?;
    }
    Ok(())
}

/// Returns whether `function` is this crate's `tdigest_quantile`. It serves Weir's engine, and is not stable.
#[doc(hidden)]
pub fn is_quantile(function: &AggregateUDF) -> bool {
    function.inner().downcast_ref::<quantile::Quantile>().is_some()
}

/// Returns a `tdigest_quantile` whose result is a struct with a field for each of `quantiles`, and whose state is the
/// usual one. It serves Weir's engine, and is not stable.
#[doc(hidden)]
pub fn several_quantiles(quantiles: Vec<f64>) -> AggregateUDF {
    quantile::Quantile::several(quantiles).into()
}

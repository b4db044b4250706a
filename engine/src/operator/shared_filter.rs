//! A filter whose predicate other queries of the same stream also have, as when they read one view.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, AsArray},
    compute::{FilterBuilder, FilterPredicate},
};
use datafusion::{
    common::tree_node::{Transformed, TreeNode},
    physical_expr::expressions::Column,
    physical_expr_common::physical_expr::is_volatile,
};

use super::evaluate::values;
use crate::{
    Result,
    batch::Batch,
    session::Expression,
    state::{Recipe, Shared, StateContext},
};

/// The filtered columns are shared too, so that the operators after the filter also get the same buffers.
pub(super) struct SharedFilter {
    /// The predicate reads these columns, and numbers them in this order. Each query has other columns beside them.
    columns: Vec<usize>,
    predicate: Expression,
    masks: Shared,
    filtered: Shared,
}

impl SharedFilter {
    /// Returns `None` if the predicate can answer differently each time.
    pub(super) fn new(predicate: &Expression, context: &StateContext) -> Result<Option<Self>> {
        if is_volatile(predicate) {
            return Ok(None);
        }
        let mut columns = Vec::new();
        let renumber = |expr: Expression| {
            let Some(index) = expr.downcast_ref::<Column>().map(Column::index) else {
                return Ok(Transformed::no(expr));
            };
            if !columns.contains(&index) {
                columns.push(index);
            }
            let place = columns.iter().take_while(|&&column| column != index).count();
            Ok(Transformed::yes(Arc::new(Column::new("", place)) as Expression))
        };
        let predicate = Arc::clone(predicate).transform_up(renumber)?.data;
        let masks = context.share(Recipe::Mask(Arc::clone(&predicate)));
        let filtered = context.share(Recipe::Filtered(Arc::clone(&predicate)));
        Ok(Some(Self { columns, predicate, masks, filtered }))
    }

    /// Returns the rows that pass. Returns `None` if nothing is shared, or if the predicate fails on some row.
    pub(super) fn apply(&self, input: &Batch) -> Result<Option<Batch>> {
        if !self.masks.is_worth_it(input.num_rows()) {
            return Ok(None);
        }
        let read = input.data.project(&self.columns)?;
        let evaluate = || {
            let passes = values(std::slice::from_ref(&self.predicate), &read).ok().map(|mut passes| passes.remove(0));
            Ok(passes.map(|mask| (FilterBuilder::new(mask.as_boolean()).optimize().build(), mask)))
        };
        let mask: Arc<Option<(FilterPredicate, ArrayRef)>> = self.masks.get(read.columns(), evaluate)?;
        let Some((predicate, mask)) = &*mask else { return Ok(None) };
        if predicate.count() == input.num_rows() {
            return Ok(Some(input.clone()));
        }
        let filter = |column: &ArrayRef| {
            let filtered = self.filtered.get(&[Arc::clone(column), Arc::clone(mask)], || Ok(predicate.filter(column)?));
            filtered.map(Arc::unwrap_or_clone)
        };
        input.map_columns(predicate.count(), filter).map(Some)
    }
}

//! Time attributes, which say whether a column is an event time or a bound of a window.

use datafusion::{common::DFSchema, logical_expr::Expr};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum TimeAttribute {
    Plain,
    /// The watermark applies to the column, so a window can be put over it.
    EventTime,
    Bound(Bound),
    /// A bound from the side of an outer join that may be NULL.
    BoundOrNull(Bound, Option<Side>),
}

/// A side of the nearest FULL JOIN. One of the two is always there.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Left,
    Right,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Bound {
    Start,
    End,
    Time,
}

impl TimeAttribute {
    pub(super) fn bound(self) -> Option<Bound> {
        match self {
            Self::Bound(bound) => Some(bound),
            _ => None,
        }
    }

    /// Returns the attribute once the rows are taken as a stream, without regard to their windows.
    pub(super) fn as_rows(self) -> Self {
        match self {
            Self::EventTime | Self::Bound(Bound::Time) => Self::EventTime,
            _ => Self::Plain,
        }
    }

    /// Returns the attribute once the rows have waited for their window to close, and so lag behind the watermark.
    pub(super) fn closed(self) -> Self {
        if self == Self::EventTime { Self::Plain } else { self }
    }

    /// Returns the attribute on a side of a join that may be missing.
    pub(super) fn or_null(self, side: Option<Side>) -> Self {
        match self {
            Self::Bound(bound) => Self::BoundOrNull(bound, side),
            Self::BoundOrNull(bound, _) => Self::BoundOrNull(bound, None),
            other => other,
        }
    }

    /// Returns the bound that the column holds wherever it is not NULL.
    pub(super) fn bound_if_any(self) -> Option<Bound> {
        match self {
            Self::Bound(bound) | Self::BoundOrNull(bound, _) => Some(bound),
            _ => None,
        }
    }
}

/// The columns of a node with their time attributes.
#[derive(Clone, Copy)]
pub(super) struct Columns<'a> {
    pub(super) schema: &'a DFSchema,
    pub(super) attributes: &'a [TimeAttribute],
}

impl Columns<'_> {
    /// Returns the index of the column that `expr` is, under any alias.
    pub(super) fn index(self, expr: &Expr) -> Option<usize> {
        match expr {
            Expr::Alias(alias) => self.index(&alias.expr),
            Expr::Column(column) => self.schema.maybe_index_of_column(column),
            Expr::Cast(cast) => {
                self.index(&cast.expr).filter(|&index| self.schema.field(index).data_type() == cast.field.data_type())
            }
            _ => None,
        }
    }

    pub(super) fn attribute(self, expr: &Expr) -> TimeAttribute {
        match expr {
            Expr::Alias(alias) => self.attribute(&alias.expr),
            Expr::ScalarFunction(call) if call.name() == "coalesce" => {
                let attributes: Vec<TimeAttribute> =
                    call.args.iter().map(|argument| self.attribute(argument)).collect();
                let is_always_there = |bound| {
                    let has = |side| attributes.contains(&TimeAttribute::BoundOrNull(bound, Some(side)));
                    attributes.contains(&TimeAttribute::Bound(bound)) || (has(Side::Left) && has(Side::Right))
                };
                let shared = attributes
                    .iter()
                    .map(|attribute| attribute.bound_if_any())
                    .reduce(|a, b| a.filter(|_| a == b))
                    .flatten();
                shared.filter(|&bound| is_always_there(bound)).map_or(TimeAttribute::Plain, TimeAttribute::Bound)
            }
            _ => self.index(expr).map_or(TimeAttribute::Plain, |index| self.attributes[index]),
        }
    }

    /// Returns whether the value of `expr` depends on a bound of the window.
    pub(super) fn uses_bounds(self, expr: &Expr) -> bool {
        let is_bound = |column| {
            self.schema.maybe_index_of_column(column).is_some_and(|index| self.attributes[index].bound().is_some())
        };
        expr.column_refs().into_iter().any(is_bound)
    }

    /// Returns whether `expr` depends on a bound of the window, and does more than pass it on.
    pub(super) fn computes_with_bounds(self, expr: &Expr) -> bool {
        self.uses_bounds(expr) && self.index(expr).is_none()
    }
}

//! What a column means for time.

use datafusion::{common::DFSchema, logical_expr::Expr};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Plain,
    /// The watermark speaks of it, so a window can be put over it.
    EventTime,
    Bound(Bound),
    /// A bound from the side of an outer join that may be NULL.
    BoundOrNull(Bound),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Bound {
    Start,
    End,
    Time,
}

impl Role {
    pub(super) fn bound(self) -> Option<Bound> {
        match self {
            Self::Bound(bound) => Some(bound),
            _ => None,
        }
    }

    /// The role once its rows are taken as a stream, without regard to their windows.
    pub(super) fn as_rows(self) -> Self {
        match self {
            Self::EventTime | Self::Bound(Bound::Time) => Self::EventTime,
            _ => Self::Plain,
        }
    }

    /// The role once its rows have waited for their window to close, and so lag behind the watermark.
    pub(super) fn closed(self) -> Self {
        if self == Self::EventTime { Self::Plain } else { self }
    }

    pub(super) fn or_null(self) -> Self {
        self.bound().map_or(self, Self::BoundOrNull)
    }
}

/// The columns of a node with their roles.
#[derive(Clone, Copy)]
pub(super) struct Columns<'a> {
    pub(super) schema: &'a DFSchema,
    pub(super) roles: &'a [Role],
}

impl Columns<'_> {
    /// The index of the column that `expr` is, under any alias.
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

    pub(super) fn role(self, expr: &Expr) -> Role {
        match expr {
            Expr::Alias(alias) => self.role(&alias.expr),
            // One side of a FULL JOIN is always there.
            Expr::ScalarFunction(call)
                if call.name() == "coalesce" && call.args.len() > 1 && call.args[0] != call.args[1] =>
            {
                let roles: Vec<Role> = call.args.iter().map(|argument| self.role(argument).or_null()).collect();
                match roles[0] {
                    Role::BoundOrNull(bound) if roles.iter().all(|&role| role == roles[0]) => Role::Bound(bound),
                    _ => Role::Plain,
                }
            }
            _ => self.index(expr).map_or(Role::Plain, |index| self.roles[index]),
        }
    }

    /// Whether the value of `expr` depends on a bound of the window.
    pub(super) fn uses_bounds(self, expr: &Expr) -> bool {
        let is_bound =
            |column| self.schema.maybe_index_of_column(column).is_some_and(|index| self.roles[index].bound().is_some());
        expr.column_refs().into_iter().any(is_bound)
    }

    /// The same, except where it only passes the bound on.
    pub(super) fn computes_with_bounds(self, expr: &Expr) -> bool {
        self.uses_bounds(expr) && self.index(expr).is_none()
    }
}

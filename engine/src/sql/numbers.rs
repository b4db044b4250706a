//! Number literals that keep their digits. DataFusion would round each to a DOUBLE at once.

use std::ops::ControlFlow;

use super::{
    ast::{
        CastKind, DataType, ExactNumberInfo, Expr, Query, SelectItem, SetExpr, UnaryOperator, Value, VisitMut,
        VisitorMut,
    },
    flink::{call, positional, text},
};
use crate::function::number;

/// Turns each literal that a DECIMAL holds better than DataFusion's types into a call of [`number::NAME`].
pub(crate) fn keep_digits(tree: &mut impl VisitMut) {
    let _ = tree.visit(&mut LiteralRewriter { open_intervals: 0 });
}

struct LiteralRewriter {
    /// DataFusion reads the number in `INTERVAL 1.5 HOUR` from the tree itself.
    open_intervals: usize,
}

impl VisitorMut for LiteralRewriter {
    type Break = ();

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        self.open_intervals += usize::from(matches!(expr, Expr::Interval(_)));
        if self.open_intervals == 0
            && let Some(digits) = digits(expr).filter(|digits| number::needs_digits(digits))
        {
            *expr = call(number::NAME, vec![positional(text(digits))]);
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        self.open_intervals -= usize::from(matches!(expr, Expr::Interval(_)));
        ControlFlow::Continue(())
    }
}

/// Returns the text of `expr`, if it is a number with or without a sign.
fn digits(expr: &Expr) -> Option<String> {
    let (sign, unsigned) = match expr {
        Expr::UnaryOp { op: UnaryOperator::Minus, expr } => ("-", expr.as_ref()),
        other => ("", other),
    };
    match unsigned {
        Expr::Value(value) if let Value::Number(digits, _) = &value.value => {
            Some(format!("{sign}{}", digits.replace('_', "")))
        }
        _ => None,
    }
}

/// Makes exact the numbers that an INSERT lists for a DECIMAL `column`, if one has more digits than a DOUBLE holds.
pub(crate) fn keep_inserted_digits(rows: &mut Query, column: usize) {
    let cells: Vec<&mut Expr> = match rows.body.as_mut() {
        SetExpr::Values(values) => values.rows.iter_mut().filter_map(|row| row.get_mut(column)).collect(),
        SetExpr::Select(select) => match select.projection.get_mut(column) {
            Some(SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. }) => vec![expr],
            _ => Vec::new(),
        },
        _ => Vec::new(),
    };
    if cells.iter().filter_map(|cell| digits(cell)).all(|digits| digits.len() <= f64::DIGITS as usize) {
        return;
    }
    for cell in cells.into_iter().filter(|cell| digits(cell).is_some()) {
        *cell = Expr::Cast {
            kind: CastKind::Cast,
            expr: cell.clone().into(),
            // This type holds each value of any column.
            data_type: DataType::Decimal(ExactNumberInfo::PrecisionAndScale(76, 38)),
            format: None,
        };
    }
}

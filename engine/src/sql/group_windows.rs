//! Flink's older spelling of windows, `GROUP BY TUMBLE(ts, size)` with `TUMBLE_START(ts, size)`, as the table function.

use std::ops::ControlFlow;

use super::{
    ast::{
        Expr, FunctionArg, FunctionArgExpr, FunctionArgOperator, GroupByExpr, Ident, ObjectNamePart, Query, Select,
        TableFactor, TableWithJoins, VisitMut, visit_expressions_mut,
    },
    flink::{as_call, call, positional},
};

const WINDOWS: [&str; 3] = ["tumble", "hop", "session"];

/// What is not of this form is left for the planner to refuse.
pub(super) fn translate(select: &mut Select) -> Option<()> {
    let GroupByExpr::Expressions(keys, _) = &mut select.group_by else { return None };
    let place = keys.iter().position(|key| as_call(key).is_some_and(|(name, _)| WINDOWS.contains(&name.as_str())))?;
    let [TableWithJoins { relation, joins }] = select.from.as_mut_slice() else { return None };
    let (data, alias) = match relation {
        TableFactor::Table { name, alias, args: None, .. } if joins.is_empty() => {
            let [ObjectNamePart::Identifier(name)] = name.0.as_slice() else { return None };
            (Expr::Identifier(name.clone()), alias.take())
        }
        TableFactor::Derived { subquery, alias, .. } if joins.is_empty() => {
            (Expr::Subquery(subquery.clone()), alias.take())
        }
        _ => return None,
    };

    // The alias moves outside the call, where the arguments cannot see it.
    let mut bare_keys = keys.clone();
    let _ = visit_expressions_mut(&mut bare_keys, |expr| {
        if let Expr::CompoundIdentifier(parts) = expr
            && let ([table, column], Some(alias)) = (parts.as_slice(), &alias)
            && table.value.eq_ignore_ascii_case(&alias.name.value)
        {
            *expr = Expr::Identifier(column.clone());
        }
        ControlFlow::<()>::Continue(())
    });
    let window = bare_keys.remove(place);
    let (name, arguments) = as_call(&window)?;
    let mut arguments: Vec<FunctionArg> = [positional(data)].into_iter().chain(arguments.iter().cloned()).collect();
    if name == "session" {
        let arg = FunctionArgExpr::Expr(Expr::Tuple(bare_keys));
        arguments.push(FunctionArg::Named {
            name: "partition_by".into(),
            arg,
            operator: FunctionArgOperator::RightArrow,
        });
    }
    *relation = TableFactor::TableFunction { expr: call(&name, arguments), alias };
    keys[place] = Expr::Identifier("window_start".into());
    name_bounds(&mut select.projection);
    name_bounds(&mut select.having);
    Some(())
}

pub(super) fn translate_order_by(query: &mut Query) {
    name_bounds(&mut query.order_by);
}

fn name_bounds(tree: &mut impl VisitMut) {
    let _ = visit_expressions_mut(tree, |expr| {
        let column = as_call(expr).and_then(|(name, _)| match name.split_once('_')? {
            (window, _) if !WINDOWS.contains(&window) => None,
            (_, "start") => Some("window_start"),
            (_, "end") => Some("window_end"),
            (_, "rowtime") => Some("window_time"),
            _ => None,
        });
        if let Some(column) = column {
            *expr = Expr::Identifier(Ident::new(column));
        }
        ControlFlow::<()>::Continue(())
    });
}

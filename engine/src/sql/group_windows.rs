//! Windows in GROUP BY.

use std::ops::ControlFlow;

use super::{
    SqlVersion,
    ast::{
        Expr, FunctionArg, FunctionArgExpr, FunctionArgOperator, GroupByExpr, Ident, ObjectNamePart, OrderBy, Select,
        SelectItem, TableFactor, TableWithJoins, Value, VisitMut, visit_expressions_mut,
    },
    flink::{as_call, call, positional},
};

pub(crate) const BOUND_NAMES: [&str; 3] = ["window_start", "window_end", "window_time"];
const OLD_WINDOWS: [&str; 3] = ["tumble", "hop", "session"];

/// Adds the missing window bounds to GROUP BY. Grouping by one bound groups by the window, so the query may select all
/// three.
pub(super) fn add_bounds(select: &mut Select, version: SqlVersion) {
    let GroupByExpr::Expressions(keys, _) = &mut select.group_by else { return };
    let is_window = |table: &TableFactor| {
        matches!(table, TableFactor::TableFunction { .. } | TableFactor::Table { args: Some(_), .. })
    };
    let last_name = |key: &Expr| match key {
        Expr::Identifier(name) => Some(name.value.clone()),
        Expr::CompoundIdentifier(parts) => parts.last().map(|name| name.value.clone()),
        _ => None,
    };
    let names: Vec<String> = keys
        .iter()
        .flat_map(|key| [Some(key), selected(key, &select.projection).filter(|_| version > SqlVersion::V1)])
        .flatten()
        .filter_map(last_name)
        .collect();
    let missing: Vec<&str> = BOUND_NAMES.into_iter().filter(|&bound| names.iter().all(|name| name != bound)).collect();
    if missing.len() < BOUND_NAMES.len()
        && matches!(select.from.as_slice(), [table] if table.joins.is_empty() && is_window(&table.relation))
    {
        keys.extend(missing.into_iter().map(|bound| Expr::Identifier(bound.into())));
    }
}

/// Turns Flink's older spelling, `GROUP BY TUMBLE(ts, size)` with `TUMBLE_START(ts, size)`, into the table function.
/// What is not of this form is left for the planner to refuse.
pub(super) fn translate(select: &mut Select, order_by: &mut Option<OrderBy>, version: SqlVersion) -> Option<()> {
    let GroupByExpr::Expressions(keys, _) = &mut select.group_by else { return None };
    let place =
        keys.iter().position(|key| as_call(key).is_some_and(|(name, _)| OLD_WINDOWS.contains(&name.as_str())))?;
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

    // The arguments of the call see neither the aliases of the select list nor that of the table.
    let meaning = if version == SqlVersion::V1 { aliased } else { selected };
    let mut bare_keys: Vec<Expr> =
        keys.iter().map(|key| meaning(key, &select.projection).unwrap_or(key).clone()).collect();
    let _ = visit_expressions_mut(&mut bare_keys, |expr| {
        if let Expr::CompoundIdentifier(parts) = expr
            && let ([table, column], Some(alias)) = (parts.as_slice(), &alias)
            && table.value == alias.name.value
        {
            *expr = Expr::Identifier(column.clone());
        }
        ControlFlow::<()>::Continue(())
    });
    let bare_window = bare_keys.remove(place);
    let (name, arguments) = as_call(&bare_window)?;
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
    let window = std::mem::replace(&mut keys[place], Expr::Identifier(BOUND_NAMES[0].into()));
    name_bounds(&mut select.projection, &window);
    name_bounds(&mut select.having, &window);
    name_bounds(order_by, &window);
    Some(())
}

/// Returns the item of the select list that `key` refers to, by its position or its alias.
fn selected<'a>(key: &Expr, items: &'a [SelectItem]) -> Option<&'a Expr> {
    let Expr::Value(position) = key else { return aliased(key, items) };
    let Value::Number(position, _) = &position.value else { return None };
    // A star before the position would stand for columns that are not known yet.
    let mut exprs = items.iter().map_while(|item| match item {
        SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => Some(expr),
        _ => None,
    });
    exprs.nth(position.parse::<usize>().ok()?.checked_sub(1)?)
}

fn aliased<'a>(key: &Expr, items: &'a [SelectItem]) -> Option<&'a Expr> {
    items.iter().find_map(|item| match (item, key) {
        (SelectItem::ExprWithAlias { expr, alias }, Expr::Identifier(name)) if alias.value == name.value => Some(expr),
        _ => None,
    })
}

/// Replaces the calls that ask for a bound of `window`.
fn name_bounds(tree: &mut impl VisitMut, window: &Expr) {
    let Some((window, arguments)) = as_call(window) else { return };
    let _ = visit_expressions_mut(tree, |expr| {
        let asked = as_call(expr).filter(|(_, own)| own.get(1..) == arguments.get(1..));
        let bound = asked.and_then(|(name, _)| {
            ["start", "end", "rowtime"].iter().position(|suffix| name == format!("{window}_{suffix}"))
        });
        if let Some(bound) = bound {
            *expr = Expr::Identifier(Ident::new(BOUND_NAMES[bound]));
        }
        ControlFlow::<()>::Continue(())
    });
}

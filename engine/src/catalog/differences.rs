//! What tells the old form of a definition from its new one, and whether an ALTER can get from one to the other.

use arrow::datatypes::{Field, Schema};

use super::{Body, Connectors, Definition, Stream};
use crate::{
    sql::CreateBody,
    types::{type_name, widens},
};

pub(super) const STATIC_ROWS: &str = "a static table has the rows that it was created with";

/// Describes each difference for the user. No option's value is shown, since it may be a password.
pub(super) fn describe(syntax: [&CreateBody; 2], [old, new]: [&Definition; 2]) -> Vec<String> {
    let mut changes = Vec::new();
    if syntax[0].select() != syntax[1].select() {
        changes.push("changes the SELECT".into());
    }
    for field in new.columns().fields() {
        let (name, new_type) = (field.name(), type_name(field.data_type()));
        match old.columns().field_with_name(name) {
            Err(_) => changes.push(format!("adds the column {name}")),
            Ok(before) if type_name(before.data_type()) != new_type => changes.push(format!("makes {name} {new_type}")),
            Ok(_) => {}
        }
    }
    let dropped = old.columns().fields().iter().filter(|field| new.columns().index_of(field.name()).is_err());
    changes.extend(dropped.map(|field| format!("drops the column {}", field.name())));
    let places = new.columns().fields().iter().filter_map(|field| old.columns().index_of(field.name()).ok());
    if !places.is_sorted() {
        changes.push("reorders the columns".into());
    }
    if let [Body::Stream(old), Body::Stream(new)] = [&old.body, &new.body]
        && old.watermark_generator().delay() != new.watermark_generator().delay()
    {
        changes.push("changes the watermark's delay".into());
    }
    let [before, after] = syntax
        .map(|body| Vec::from_iter(body.options().iter().map(|(name, value)| (name.value.to_lowercase(), value))));
    changes.extend(after.iter().filter(|option| !before.contains(option)).map(|(name, _)| format!("sets {name}")));
    let reset = before.iter().filter(|(name, _)| after.iter().all(|(kept, _)| kept != name));
    changes.extend(reset.map(|(name, _)| format!("resets {name}")));
    changes
}

/// Returns why `old` cannot become `new` with all that it has, if so.
pub(super) fn obstacle(old: &Definition, new: &Definition, connectors: &dyn Connectors) -> Option<String> {
    match (&old.body, &new.body) {
        (Body::Table(_), _) | (_, Body::Table(_)) => Some(STATIC_ROWS.into()),
        (Body::Stream(before), Body::Stream(after)) => {
            stream_obstacle(before, after, &old.amendments.dropped_columns, connectors)
        }
        (Body::Sink(before), Body::Sink(after)) if before.query != after.query => {
            Some(format!("its position is one in the results of {}", before.query))
        }
        _ => None,
    }
}

fn stream_obstacle(old: &Stream, new: &Stream, dropped: &[String], connectors: &dyn Connectors) -> Option<String> {
    let time = |stream: &Stream| stream.event_time().map(|column| stream.columns().field(column).name().clone());
    if time(old) != time(new) {
        Some("its retained rows and its watermark go by the event time that it was created with".into())
    } else if old.options().partitions != new.options().partitions {
        Some("its producers and its watermarks go by the partitions that it was created with".into())
    } else if !connectors.is_same_source(old.options(), new.options()) {
        Some("its positions are those of the source that it was created with".into())
    } else {
        new.columns().fields().iter().find_map(|field| column_obstacle(&old.columns(), field, dropped))
    }
}

fn column_obstacle(old: &Schema, new: &Field, dropped: &[String]) -> Option<String> {
    let name = new.name();
    let old = old.field_with_name(name).ok();
    match old.map(Field::data_type) {
        None if dropped.contains(name) => Some(format!("older rows may still have the dropped column {name}")),
        _ if !new.is_nullable() && old.is_none_or(Field::is_nullable) => {
            Some(format!("older rows can have NULL in {name}, which is NOT NULL"))
        }
        Some(before) if !widens(before, new.data_type()) => {
            Some(format!("{} does not hold every {} in {name}", type_name(new.data_type()), type_name(before)))
        }
        _ => None,
    }
}

/// Returns what keeps `reader` from going on once the definition that it uses has become `used`, if anything does.
pub(super) fn missing_input(reader: &Definition, used: &Definition) -> Option<String> {
    let Body::Query(query) = &reader.body else { return None };
    let source = query.sources().iter().position(|source| source == used.name())?;
    query.read_columns(source).find_map(|read| match used.columns().field_with_name(read.name()) {
        Ok(now) if widens(read.data_type(), now.data_type()) => None,
        Ok(_) => Some(format!("it reads {} as {}", read.name(), type_name(read.data_type()))),
        Err(_) => Some(format!("it reads {}", read.name())),
    })
}

//! Matching the names in an input to declared columns, or to the fields of a declared struct.
//!
//! A name belongs to the one field that it is most like, and a field is filled by the name that is most like it. So
//! `B` fills `b` only if there is neither a field `B` nor a name `b`.

use arrow::datatypes::Fields;

/// How a name in the input resembles a declared one, from the least to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Likeness {
    /// Spaces or hyphens stand for underscores, as in `Vault ID`.
    Similar,
    OtherCase,
    /// The name has spaces around it.
    Padded,
    Exact,
}

/// The declared field that a name belongs to.
#[derive(Clone, Copy)]
pub(super) struct Match {
    pub(super) field: usize,
    likeness: Likeness,
}

/// Finds the field of a key in an object, where a space does not stand for an underscore.
pub(super) fn match_key(key: &str, fields: &Fields) -> Option<Match> {
    closest(key, fields, Likeness::OtherCase)
}

/// Finds the field that `name` is most like. A name that is equally like several fields belongs to none, since any
/// choice would be a guess.
fn closest(name: &str, fields: &Fields, least: Likeness) -> Option<Match> {
    use Likeness::*;
    let trimmed = name.trim();
    for likeness in [Exact, Padded, OtherCase, Similar].into_iter().filter(|&likeness| likeness >= least) {
        let is_alike = |declared: &str| match likeness {
            Exact => name == declared,
            Padded => trimmed == declared,
            OtherCase => same_name(trimmed, declared),
            Similar => similar_name(trimmed, declared),
        };
        let mut alike = (0..fields.len()).filter(|&field| is_alike(fields[field].name()));
        if let Some(field) = alike.next() {
            return (likeness == Exact || alike.next().is_none()).then_some(Match { field, likeness });
        }
    }
    None
}

/// Returns the field that each of `names` fills. Names that are equally like a field all get it.
pub(super) fn assign<'a>(names: impl Iterator<Item = &'a str>, fields: &Fields, least: Likeness) -> Vec<Option<usize>> {
    let matches: Vec<Option<Match>> = names.map(|name| closest(name, fields, least)).collect();
    let mut claims = Claims::new(fields);
    for &found in matches.iter().flatten() {
        claims.claim(found);
    }
    matches.into_iter().map(|found| found.filter(|&found| claims.claim(found)).map(|found| found.field)).collect()
}

/// For each field, the likeness of the name that has filled it in the current row.
pub(super) struct Claims(Vec<Likeness>);

impl Claims {
    pub(super) fn new(fields: &Fields) -> Self {
        Self(vec![Likeness::Similar; fields.len()])
    }

    /// Starts the next row.
    #[inline]
    pub(super) fn clear(&mut self) {
        self.0.fill(Likeness::Similar);
    }

    /// Takes the field for a name and returns true, unless a closer name has it already.
    #[inline]
    pub(super) fn claim(&mut self, Match { field, likeness }: Match) -> bool {
        let holder = &mut self.0[field];
        *holder = likeness.max(*holder);
        *holder == likeness
    }
}

pub(super) fn same_name(found: &str, declared: &str) -> bool {
    let found = found.trim();
    found.eq_ignore_ascii_case(declared) || (!declared.is_ascii() && found.to_lowercase() == declared.to_lowercase())
}

/// Compares names like [`same_name`], but also matches `Vault ID` with `vault_id`.
pub(super) fn similar_name(found: &str, declared: &str) -> bool {
    let joined = |name: &str| {
        name.split([' ', '-', '_', '\u{a0}']).filter(|word| !word.is_empty()).collect::<Vec<_>>().join("_")
    };
    same_name(found, declared) || (found.contains([' ', '-', '\u{a0}']) && same_name(&joined(found), &joined(declared)))
}

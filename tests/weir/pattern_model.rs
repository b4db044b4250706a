//! MATCH_RECOGNIZE, written the slow and obvious way: backtracking from each row of a key in turn.

use fastrand::Rng;

use crate::random_input::Row;

/// `c` looks at the key's row before, and `d` at the match so far.
const DEFINITIONS: [(char, &str); 4] =
    [('a', "v < 6"), ('b', "b.v >= 3"), ('c', "c.v > PREV(c.v)"), ('d', "d.v <> FIRST(v) AND COUNT(d.*) <= 2")];

#[derive(Debug)]
enum Regex {
    Variable(char),
    Sequence(Vec<Regex>),
    Either(Box<[Regex; 2]>),
    Repeat { body: Box<Regex>, least: usize, most: usize, is_greedy: bool },
}

/// Each row of a match so far, with its variable.
type Path = Vec<(usize, char)>;

impl Regex {
    /// Returns a random pattern that matches at least one row.
    fn random(rng: &mut Rng, depth: u8) -> Self {
        match if depth == 0 { 0 } else { rng.u8(..4) } {
            0 => Self::Variable(rng.char('a'..='d')),
            1 => Self::Either([(); 2].map(|()| Self::random(rng, depth - 1)).into()),
            2 => Self::repeat(rng, 1, depth),
            _ => {
                let mut parts = vec![Self::random(rng, depth - 1), Self::repeat(rng, 0, depth)];
                rng.shuffle(&mut parts);
                Self::Sequence(parts)
            }
        }
    }

    fn repeat(rng: &mut Rng, least: usize, depth: u8) -> Self {
        // An endless repetition of more than one variable would take this model for ever.
        let (most, depth) = if rng.bool() { (usize::MAX, 0) } else { (rng.usize(1..3), depth - 1) };
        Self::Repeat { body: Self::random(rng, depth).into(), least, most, is_greedy: rng.bool() }
    }

    fn sql(&self) -> String {
        match self {
            Self::Variable(name) => name.to_string(),
            Self::Sequence(parts) => parts.iter().map(Self::sql).collect::<Vec<_>>().join(" "),
            Self::Either(parts) => format!("({} | {})", parts[0].sql(), parts[1].sql()),
            Self::Repeat { body, least, most, is_greedy } => {
                let quantifier = match (least, *most) {
                    (0, usize::MAX) => "*".into(),
                    (_, usize::MAX) => "+".into(),
                    (0, 1) => "?".into(),
                    _ => format!("{{{least},{most}}}"),
                };
                format!("({}){quantifier}{}", body.sql(), if *is_greedy { "" } else { "?" })
            }
        }
    }

    /// The first way, in the order of preference, to go on from `path` through this and then through `rest`.
    fn first(
        &self,
        path: Path,
        takes: &dyn Fn(&Path, char) -> Option<usize>,
        rest: &dyn Fn(Path) -> Option<Path>,
    ) -> Option<Path> {
        match self {
            &Self::Variable(name) => takes(&path, name).and_then(|row| rest([path, vec![(row, name)]].concat())),
            Self::Sequence(parts) => parts[0].first(path, takes, &|path| parts[1].first(path, takes, rest)),
            Self::Either(parts) => parts.iter().find_map(|part| part.first(path.clone(), takes, rest)),
            Self::Repeat { .. } => self.repeated(0, path, takes, rest),
        }
    }

    fn repeated(
        &self,
        done: usize,
        path: Path,
        takes: &dyn Fn(&Path, char) -> Option<usize>,
        rest: &dyn Fn(Path) -> Option<Path>,
    ) -> Option<Path> {
        let Self::Repeat { body, least, most, is_greedy } = self else { unreachable!() };
        let again = || {
            (done < *most)
                .then(|| body.first(path.clone(), takes, &|path| self.repeated(done + 1, path, takes, rest)))?
        };
        let stop = || (done >= *least).then(|| rest(path.clone()))?;
        if *is_greedy { again().or_else(stop) } else { stop().or_else(again) }
    }
}

#[derive(Debug)]
pub(crate) struct Pattern {
    regex: Regex,
    within: Option<i64>,
    skips_past_last_row: bool,
}

impl Pattern {
    pub(crate) fn random(rng: &mut Rng) -> Self {
        let regex = Regex::Sequence(vec![Regex::random(rng, 2), Regex::random(rng, 1)]);
        Self { regex, within: rng.bool().then(|| rng.i64(1..40)), skips_past_last_row: rng.bool() }
    }

    pub(crate) fn sql(&self) -> String {
        let pattern = self.regex.sql();
        let defined = DEFINITIONS
            .iter()
            .filter(|(name, _)| pattern.contains(*name))
            .map(|(name, condition)| format!("{name} AS {condition}"));
        let first = pattern.chars().find(char::is_ascii_alphabetic).unwrap();
        format!(
            "SELECT * FROM e MATCH_RECOGNIZE (PARTITION BY k ORDER BY ts
               MEASURES to_unixtime(FIRST(ts)) AS began, to_unixtime(MATCH_ROWTIME()) AS ended, COUNT(*) AS n, SUM({first}.v) AS total
               AFTER MATCH SKIP {} PATTERN ({pattern}) {} DEFINE {})",
            if self.skips_past_last_row { "PAST LAST ROW" } else { "TO NEXT ROW" },
            self.within.map(|seconds| format!("WITHIN INTERVAL '{seconds}' SECOND")).unwrap_or_default(),
            defined.collect::<Vec<_>>().join(", "),
        )
    }

    /// The results for the rows of one key, in their order.
    pub(crate) fn matches(&self, rows: &[&Row]) -> Vec<String> {
        let mut results = Vec::new();
        let mut start = 0;
        let summed = self.regex.sql().chars().find(char::is_ascii_alphabetic).unwrap();
        while start < rows.len() {
            let takes = |path: &Path, name: char| {
                let row = start + path.len();
                let value = rows
                    .get(row)
                    .filter(|row| self.within.is_none_or(|within| row.time - rows[start].time < within))?
                    .value?;
                let holds = match name {
                    'a' => value < 6,
                    'b' => value >= 3,
                    'c' => value > rows[row.checked_sub(1)?].value?,
                    _ => value != rows[start].value? && path.iter().filter(|step| step.1 == 'd').count() < 2,
                };
                holds.then_some(row)
            };
            let path = self.regex.first(Vec::new(), &takes, &Some).unwrap_or_default();
            if let Some(&(last, _)) = path.last() {
                let total = path
                    .iter()
                    .filter(|step| step.1 == summed)
                    .filter_map(|step| rows[step.0].value)
                    .reduce(|a, b| a + b);
                let key = rows[0].key.as_deref().unwrap_or("NULL");
                let total = total.map_or("NULL".into(), |total| total.to_string());
                results.push(format!("{key} {} {} {} {total}", rows[start].time, rows[last].time, path.len()));
            }
            start += if self.skips_past_last_row { path.len().max(1) } else { 1 };
        }
        results
    }
}

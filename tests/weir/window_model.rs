//! The rules of time, written the slow and obvious way: which windows each row counts in, and which rows are late.

use std::collections::BTreeSet;

use arrow::array::timezone::Tz;
use chrono::{Datelike, Days, Months, NaiveDate, NaiveTime, TimeZone};
use fastrand::Rng;

use crate::random_input::Row;

#[derive(Debug, Clone, Copy)]
pub(crate) enum Window {
    Tumble {
        size: i64,
        offset: i64,
    },
    Hop {
        slide: i64,
        size: i64,
        origin: i64,
    },
    Cumulate {
        step: i64,
        steps: i64,
    },
    SinceStart {
        step: i64,
    },
    Session {
        gap: i64,
        by_key: bool,
    },
    /// Windows of so many local days, one each day.
    Days {
        zone: &'static str,
        days: u64,
        near: i64,
    },
    Weeks,
    Months(u32),
}

/// The start and the end of a window, and the index of a row in it.
pub(crate) type Member = (i64, i64, usize);

const DAY: i64 = 86_400;
/// Zones, each with a time shortly before its clocks change: at 02:00, at midnight, and by half an hour.
const CHANGES: [(&str, i64); 4] = [
    ("America/New_York", 1_730_400_000),
    ("America/Sao_Paulo", 1_541_100_000),
    ("Australia/Lord_Howe", 1_727_900_000),
    ("Asia/Kolkata", 0),
];

impl Window {
    pub(crate) const KINDS: u64 = 8;

    pub(crate) fn random(kind: u64, rng: &mut Rng) -> Self {
        match kind {
            0 => Self::Tumble { size: rng.i64(3..20), offset: rng.i64(-25..25) },
            1 => Self::Hop { slide: rng.i64(2..12), size: rng.i64(2..25), origin: rng.i64(0..60) },
            2 => Self::Cumulate { step: rng.i64(2..9), steps: rng.i64(1..5) },
            3 => Self::SinceStart { step: rng.i64(3..20) },
            4 => Self::Session { gap: rng.i64(1..5), by_key: rng.bool() },
            5 => rng.choice(CHANGES).map(|(zone, near)| Self::Days { zone, days: rng.u64(1..3), near }).unwrap(),
            6 => Self::Weeks,
            _ => Self::Months(rng.choice([1, 3, 12]).unwrap()),
        }
    }

    /// Where the rows begin, and the step between their times, so that they fill several windows.
    pub(crate) fn scale(self) -> (i64, i64) {
        match self {
            Self::Days { near, .. } => (near, 3600),
            Self::Weeks => (-30 * DAY, DAY / 2),
            Self::Months(months) => (-400 * DAY, 2 * DAY * i64::from(months)),
            _ => (-40, 1),
        }
    }

    pub(crate) fn sql(self) -> String {
        let seconds = |count| format!("INTERVAL '{count}' SECOND");
        match self {
            Self::Tumble { size, offset } => format!("TUMBLE(e, ts, {}, {})", seconds(size), seconds(offset)),
            Self::Hop { slide, size, origin } => {
                format!(
                    "HOP(e, ts, {}, {}, origin => TIMESTAMP '1970-01-01 00:00:{origin:02}')",
                    seconds(slide),
                    seconds(size)
                )
            }
            Self::Cumulate { step, steps } => format!("CUMULATE(e, ts, {}, {})", seconds(step), seconds(step * steps)),
            Self::SinceStart { step } => format!("CUMULATE(e, ts, {})", seconds(step)),
            Self::Session { gap, by_key } => {
                format!("SESSION(e, ts, {}{})", seconds(gap), if by_key { ", partition_by => k" } else { "" })
            }
            Self::Days { zone, days, .. } => {
                format!("HOP(e, ts, INTERVAL '1' DAY, INTERVAL '{days}' DAY, time_zone => '{zone}')")
            }
            Self::Weeks => "TUMBLE(e, ts, INTERVAL '1' WEEK)".into(),
            Self::Months(months) => format!("TUMBLE(e, ts, INTERVAL '{months}' MONTH)"),
        }
    }

    /// The rows of each window, and the number of late rows. `rows` have passed the filter, and are in their order of
    /// arrival.
    pub(crate) fn assign(self, rows: &[Row]) -> (Vec<Member>, usize) {
        match self {
            Self::SinceStart { step } => since_start(rows, step),
            Self::Session { gap, by_key } => sessions(rows, gap, by_key),
            _ => {
                let all = rows.iter().enumerate().flat_map(|(index, row)| {
                    self.near(row.time)
                        .into_iter()
                        .filter(|window| window.contains(&row.time))
                        .map(move |window| (window.start, window.end, index))
                });
                let (on_time, late): (Vec<Member>, Vec<Member>) =
                    all.partition(|&(_, end, row)| rows[row].watermark < end);
                (on_time, late.iter().map(|member| member.2).collect::<BTreeSet<_>>().len())
            }
        }
    }

    /// Returns candidate windows, which include every window that contains `time`.
    fn near(self, time: i64) -> Vec<std::ops::Range<i64>> {
        let starts = |every: i64, from: i64| (time - 40..=time).filter(move |start| (start - from) % every == 0);
        let dates =
            || (0..400).map(|back| NaiveDate::from_epoch_days((time.div_euclid(DAY) + 1 - back) as i32).unwrap());
        let utc = |date: NaiveDate| i64::from(date.to_epoch_days()) * DAY;
        match self {
            Self::Tumble { size, offset } => starts(size, offset).map(|start| start..start + size).collect(),
            Self::Hop { slide, size, origin } => starts(slide, origin).map(|start| start..start + size).collect(),
            Self::Cumulate { step, steps } => starts(step * steps, 0)
                .flat_map(|start| (1..=steps).map(move |count| start..start + count * step))
                .collect(),
            Self::Days { zone, days, .. } => {
                let zone: Tz = zone.parse().unwrap();
                let first_hour = |date: NaiveDate| {
                    let instant = |hour| {
                        zone.from_local_datetime(&date.and_time(NaiveTime::from_hms_opt(hour, 0, 0)?)).earliest()
                    };
                    (0..24).find_map(instant).unwrap().timestamp()
                };
                dates().take(6).map(|date| first_hour(date)..first_hour(date + Days::new(days))).collect()
            }
            Self::Weeks => dates()
                .filter(|date| date.weekday() == chrono::Weekday::Mon)
                .map(|date| utc(date)..utc(date) + 7 * DAY)
                .collect(),
            Self::Months(months) => dates()
                .filter(|date| date.day() == 1 && date.month0() % months == 0)
                .map(|date| utc(date)..utc(date + Months::new(months)))
                .collect(),
            Self::SinceStart { .. } | Self::Session { .. } => unreachable!(),
        }
    }
}

fn since_start(rows: &[Row], step: i64) -> (Vec<Member>, usize) {
    let step_end = |row: &Row| (row.time.div_euclid(step) + 1) * step;
    let ends: BTreeSet<i64> = rows.iter().filter(|row| row.watermark < step_end(row)).map(step_end).collect();
    let start = ends.first().map_or(0, |end| end - step);
    let members = ends.iter().flat_map(|&end| {
        (0..rows.len())
            .filter(move |&row| (start..end).contains(&rows[row].time) && rows[row].watermark < end)
            .map(move |row| (start, end, row))
    });
    (members.collect(), rows.iter().filter(|row| row.watermark >= step_end(row)).count())
}

fn sessions(rows: &[Row], gap: i64, by_key: bool) -> (Vec<Member>, usize) {
    // The session that a row at `time` would be in, among the rows in `taken`.
    let session = |taken: &[usize], of: &Row, time: i64| {
        let mut times: Vec<i64> = taken
            .iter()
            .map(|&row| &rows[row])
            .filter(|row| !by_key || row.key == of.key)
            .map(|row| row.time)
            .collect();
        times.sort();
        let mut runs =
            times.chunk_by(|earlier, later| later - earlier <= gap).map(|run| (run[0], run[run.len() - 1] + gap));
        runs.find(|&(start, end)| (start..=end).contains(&time))
    };
    let mut taken = Vec::new();
    for (index, row) in rows.iter().enumerate() {
        let own: Vec<usize> =
            taken.iter().copied().filter(|&other: &usize| rows[other].partition == row.partition).collect();
        if row.time >= row.watermark || session(&own, row, row.time).is_some_and(|(_, end)| end >= row.watermark) {
            taken.push(index);
        }
    }
    let member =
        |&row: &usize| session(&taken, &rows[row], rows[row].time).map(|(start, end)| (start, end, row)).unwrap();
    (taken.iter().map(member).collect(), rows.len() - taken.len())
}

//! Parses dates and times from text. An ambiguous spelling needs an option.

use arrow::datatypes::TimeUnit;
use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, NaiveTime, Utc};

use super::{column::Reason, number};

const NOT_A_TIME: Reason = "not a time such as 2023-04-01 12:30:00; timestamp_format reads other spellings";
const DAY: i64 = 86_400_000_000;

/// Which of `01/02/2024` is the day.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DateOrder {
    /// The first of February.
    DayFirst,
    /// The second of January.
    MonthFirst,
}

/// How to read ambiguous times.
#[derive(Debug, Clone, Default)]
pub struct TimeOptions {
    /// The unit of a bare number, counted from 1970.
    pub epoch_unit: Option<TimeUnit>,
    /// The order of dates that end with the year.
    pub date_order: Option<DateOrder>,
    /// A `strftime` pattern to try first.
    pub timestamp_format: Option<String>,
}

impl TimeOptions {
    /// Parses `text` into microseconds since 1970, UTC.
    pub(super) fn timestamp(&self, text: &[u8]) -> Result<i64, Reason> {
        if let Some(time) = self.timestamp_format.as_ref().and_then(|format| formatted(text, format)) {
            return Ok(time);
        }
        iso(text).map_or_else(|| self.any_spelling(text), Ok)
    }

    fn any_spelling(&self, text: &[u8]) -> Result<i64, Reason> {
        let mut rest = Scanner(text);
        match rest.date_parts() {
            Some(parts) => {
                let midnight = self.days(parts)? * DAY;
                if rest.0.is_empty() {
                    return Ok(midnight);
                }
                Ok(midnight + rest.after_date().ok_or(NOT_A_TIME)?)
            }
            None if text.iter().filter(|byte| byte.is_ascii_alphabetic()).count() >= 3 => {
                with_month_name(text).ok_or(NOT_A_TIME)
            }
            None if text.get(8) == Some(&b'T') => compact(text).ok_or(NOT_A_TIME),
            None => self.since_epoch(text),
        }
    }

    pub(super) fn date(&self, text: &[u8]) -> Result<i32, Reason> {
        match self.timestamp(text)? {
            time if time % DAY == 0 => Ok((time / DAY) as i32),
            _ => Err("not a date, as it has a time of day; declare the column as TIMESTAMP"),
        }
    }

    fn since_epoch(&self, text: &[u8]) -> Result<i64, Reason> {
        let scale = match self.epoch_unit {
            Some(TimeUnit::Second) => 6,
            Some(TimeUnit::Millisecond) => 3,
            Some(TimeUnit::Microsecond) | None => 0,
            Some(TimeUnit::Nanosecond) => -3,
        };
        if self.epoch_unit.is_none() {
            return Err(bare_number_advice(text));
        }
        let (micros, _) = number::scaled(text, scale).map_err(|_| NOT_A_TIME)?;
        let calendar = DateTime::<Utc>::MIN_UTC.timestamp_micros()..=DateTime::<Utc>::MAX_UTC.timestamp_micros();
        let micros = i64::try_from(micros).ok().filter(|micros| calendar.contains(micros));
        micros.ok_or("out of the range of times; check the stream's epoch_unit")
    }

    fn days(&self, [first, second, third]: [&[u8]; 3]) -> Result<i64, Reason> {
        let (year, month, day) = match (first.len(), self.date_order) {
            (4, _) => (first, second, third),
            (_, Some(DateOrder::DayFirst)) => (third, second, first),
            (_, Some(DateOrder::MonthFirst)) => (third, first, second),
            (_, None) => {
                return Err("day and month are not guessed; give the stream WITH (date_order = 'dmy' or 'mdy')");
            }
        };
        let date = || {
            let year = match (number::digits(year)?, year.len()) {
                (year, 4) => year,
                // POSIX's rule for the century.
                (year, 2) => year + if year < 69 { 2000 } else { 1900 },
                _ => return None,
            };
            NaiveDate::from_ymd_opt(year as i32, number::digits(month)? as u32, number::digits(day)? as u32)
        };
        Ok(date().ok_or("not a date in the calendar")?.to_epoch_days().into())
    }
}

/// Says why a number is not read as a time. `epoch_unit` is the wrong advice for a date: it would put that in 1970.
fn bare_number_advice(text: &[u8]) -> Reason {
    if is_serial_date(text) {
        "this looks like a spreadsheet's serial date; format the column as a date there, and save the file again"
    } else if is_compact_time(text) {
        "this looks like a time without separators; give the stream WITH (timestamp_format = '%Y%m%d%H%M%S')"
    } else if is_compact_date(text) {
        "this looks like a date without separators; give the stream WITH (timestamp_format = '%Y%m%d')"
    } else if number::scaled(text, 0).is_ok() {
        "a bare number is not a time, unless the stream has WITH (epoch_unit = 's', 'ms', 'us' or 'ns')"
    } else {
        NOT_A_TIME
    }
}

/// Whether `text` counts the days from 1900 to a time between 1954 and 2064, as a spreadsheet does.
pub(super) fn is_serial_date(text: &[u8]) -> bool {
    let mut parts = text.splitn(2, |byte| matches!(byte, b'.' | b','));
    parts.next().and_then(number::digits).is_some_and(|days| (20_000..60_000).contains(&days))
        && parts.flatten().all(u8::is_ascii_digit)
}

/// Whether `text` is a date such as `20240131`.
pub(super) fn is_compact_date(text: &[u8]) -> bool {
    let date = |number: i64| {
        NaiveDate::from_ymd_opt((number / 10_000) as i32, (number / 100 % 100) as u32, (number % 100) as u32)
    };
    number::digits(text).filter(|number| (19_000_000..22_000_000).contains(number)).and_then(date).is_some()
}

/// Whether `text` is a time such as `20240131093015`.
pub(super) fn is_compact_time(text: &[u8]) -> bool {
    text.len() == 14 && is_compact_date(&text[..8]) && formatted(text, "%Y%m%d%H%M%S").is_some()
}

/// Parses the commonest spelling, whose parts have fixed positions: `2024-01-31 09:30:15`, with any of `T`, a fraction
/// and `Z`.
fn iso(text: &[u8]) -> Option<i64> {
    let (fixed, rest) = text.strip_suffix(b"Z").unwrap_or(text).split_first_chunk::<19>()?;
    let [_, _, _, _, b'-', _, _, b'-', _, _, b' ' | b'T', _, _, b':', _, _, b':', _, _] = fixed else { return None };
    let below = |limit: i64, at: usize| number::digits(&fixed[at..at + 2]).filter(|&value| value < limit);
    let date =
        NaiveDate::from_ymd_opt(number::digits(&fixed[..4])? as i32, below(13, 5)? as u32, below(32, 8)? as u32)?;
    let seconds = (below(24, 11)? * 60 + below(60, 14)?) * 60 + below(60, 17)?;
    let micros = match rest {
        [] => 0,
        [b'.', fraction @ ..] => {
            [100_000, 10_000, 1000, 100, 10, 1].get(fraction.len().checked_sub(1)?)? * number::digits(fraction)?
        }
        _ => return None,
    };
    Some(i64::from(date.to_epoch_days()) * DAY + seconds * 1_000_000 + micros)
}

/// Parses a time of day into nanoseconds since midnight.
pub(super) fn time_of_day(text: &[u8]) -> Result<i64, Reason> {
    let mut rest = Scanner(text);
    rest.clock().filter(|_| rest.0.is_empty()).ok_or("not a time of day such as 12:30:00")
}

/// Parses `31 Jan 2024`, `31-Jan-24` or `January 31, 2024`, in English, after any weekday and before any time of day.
fn with_month_name(text: &[u8]) -> Option<i64> {
    const DATES: [&str; 6] = ["%d %B %Y", "%d-%B-%Y", "%d/%B/%Y", "%B %d, %Y", "%B %d %Y", "%Y-%B-%d"];
    let text = str::from_utf8(text).ok()?;
    let read = |format: &str| NaiveDate::parse_and_remainder(text, format).ok().filter(|(date, _)| date.year() >= 1000);
    let (date, rest) = DATES.iter().find_map(|date| {
        // A space in a format also matches no space, so after one, two digits could be half of a year or an hour.
        let short = (date.ends_with('Y') && !date.contains(' ')).then(|| date.replace("%Y", "%y"));
        [Some(date.to_string()), Some(format!("%A, {date}")), short]
            .into_iter()
            .flatten()
            .find_map(|format| read(&format))
    })?;
    let time = if rest.is_empty() { 0 } else { Scanner(rest.as_bytes()).after_date()? };
    Some(i64::from(date.to_epoch_days()) * DAY + time)
}

/// Parses a time such as `20240131T093015Z`.
fn compact(text: &[u8]) -> Option<i64> {
    let (time, zone) = NaiveDateTime::parse_and_remainder(str::from_utf8(text).ok()?, "%Y%m%dT%H%M%S%.f").ok()?;
    Some(time.and_utc().timestamp_micros() - Scanner(zone.as_bytes()).zone_offset()?)
}

fn formatted(text: &[u8], format: &str) -> Option<i64> {
    let text = str::from_utf8(text).ok()?;
    let utc = DateTime::parse_from_str(text, format)
        .map(|time| time.naive_utc())
        .or_else(|_| NaiveDateTime::parse_from_str(text, format))
        .or_else(|error| match format.contains(['H', 'I', 'T', 'R']) {
            true => Err(error),
            false => NaiveDate::parse_from_str(text, format).map(|date| date.and_time(NaiveTime::MIN)),
        });
    Some(utc.ok()?.and_utc().timestamp_micros())
}

/// The text that is left to parse.
struct Scanner<'a>(&'a [u8]);

impl<'a> Scanner<'a> {
    fn eat(&mut self, any_of: &[u8]) -> Option<u8> {
        let (&byte, rest) = self.0.split_first().filter(|(byte, _)| any_of.contains(byte))?;
        self.0 = rest;
        Some(byte)
    }

    fn eat_word(&mut self, word: &str) -> bool {
        let split = self.0.trim_ascii_start().split_at_checked(word.len());
        let found = split.filter(|(start, _)| start.eq_ignore_ascii_case(word.as_bytes()));
        found.inspect(|(_, rest)| self.0 = rest).is_some()
    }

    fn digits(&mut self, most: usize) -> Option<&'a [u8]> {
        let (digits, rest) = self.0.split_at(self.0.iter().take(most).take_while(|byte| byte.is_ascii_digit()).count());
        self.0 = rest;
        (!digits.is_empty()).then_some(digits)
    }

    fn two_digits_below(&mut self, limit: i64) -> Option<i64> {
        number::digits(self.digits(2)?).filter(|&value| value < limit)
    }

    fn date_parts(&mut self) -> Option<[&'a [u8]; 3]> {
        let first = self.digits(4)?;
        let separator = self.eat(b"-/.")?;
        let second = self.digits(2)?;
        self.eat(&[separator])?;
        Some([first, second, self.digits(4)?])
    }

    /// Parses what follows a date, into microseconds from that date's midnight in UTC.
    fn after_date(&mut self) -> Option<i64> {
        self.eat(b",");
        self.eat(b"Tt :")?;
        self.0 = self.0.trim_ascii_start();
        Some(self.clock()? / 1000 - self.zone_offset()?)
    }

    /// Parses `H:MM[:SS[.fraction]] [AM|PM]` into nanoseconds.
    fn clock(&mut self) -> Option<i64> {
        let mut hour = self.two_digits_below(24)?;
        let minute = self.eat(b":").and_then(|_| self.two_digits_below(60))?;
        let mut second = 0;
        let mut nanos = 0;
        if self.eat(b":").is_some() {
            second = self.two_digits_below(60)?;
            if self.eat(b".,").is_some() {
                let fraction = self.digits(9)?;
                nanos = number::digits(fraction)? * 10_i64.pow(9 - fraction.len() as u32);
                self.digits(usize::MAX);
            }
        }
        if let Some(half) = ["am", "pm"].iter().position(|word| self.eat_word(word)) {
            hour = (1..=12).contains(&hour).then_some(hour % 12 + 12 * half as i64)?;
        }
        Some(((hour * 60 + minute) * 60 + second) * 1_000_000_000 + nanos)
    }

    /// Parses the offset from UTC that ends the text, into microseconds. Returns 0 if there is none.
    fn zone_offset(&mut self) -> Option<i64> {
        let _ = ["z", "utc", "gmt"].iter().any(|word| self.eat_word(word));
        self.0 = self.0.trim_ascii_start();
        let mut minutes = 0;
        if let Some(sign) = self.eat(b"+-") {
            minutes = self.two_digits_below(24)? * 60;
            if self.eat(b":").is_some() || !self.0.is_empty() {
                minutes += self.two_digits_below(60)?;
            }
            minutes *= if sign == b'-' { -1 } else { 1 };
        }
        self.0.is_empty().then_some(minutes * 60_000_000)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quick_reading_agrees_with_the_full_one() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut quick = 0;
        for _ in 0..20_000 {
            let mut text = b"2024-02-29T23:59:50.1234567"[..rng.usize(18..=27)].to_vec();
            text.extend(rng.bool().then_some(b'Z'));
            let at = rng.usize(..text.len());
            text[at] = b"0123456789-:. TZ+"[rng.usize(..17)];
            if let Some(time) = iso(&text) {
                assert_eq!(Ok(time), TimeOptions::default().any_spelling(&text), "{}", text.escape_ascii());
                quick += 1;
            }
        }
        assert!(quick > 2000, "{quick}");
    }
}

//! The slots of `on.schedule`, and what becomes of those that pass while nobody looks.

use std::{str::FromStr, time::Duration};

use chrono::{Datelike, NaiveDate};
use jiff::{
    SignedDuration,
    tz::{AmbiguousOffset, Offset, TimeZone},
};
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;
use towline_protocol::{Timestamp, parse_duration};

/// A slot that is found later than this was missed.
const GRACE: Duration = Duration::from_secs(30);
const DEFAULT_WINDOW: Duration = Duration::from_secs(60 * 60);
const MAX_WINDOW: Duration = Duration::from_secs(31 * 24 * 60 * 60);
const MAX_CAUGHT_UP: usize = 100;
/// No clock is put back by more.
const LONGEST_REPEAT: SignedDuration = SignedDuration::from_hours(3);
/// The rarest day is a 29 February on a given weekday, which can be 40 years away.
const LONGEST_WAIT_DAYS: usize = 40 * 366;

/// As it is written.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
pub struct Schedule {
    pub cron: Option<String>,
    pub timezone: Option<String>,
    pub every: Option<String>,
    pub missed: Missed,
    missed_within: Option<String>,
}

/// Which of the missed slots run after all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Missed {
    Skip,
    #[default]
    Latest,
    All,
}

/// What to do about the slots up to now.
#[derive(Debug, Default, PartialEq)]
pub struct DueSlots {
    /// Oldest first.
    pub to_run: Vec<Timestamp>,
    /// The first that does not run. All from there to the first that does, or to now, are missed.
    pub missed_from: Option<Timestamp>,
    pub next: Option<Timestamp>,
}

enum Clock {
    Every(Duration),
    Cron { pattern: Box<croner::Cron>, zone: TimeZone, is_hourly: bool },
}

impl Schedule {
    pub(crate) fn read(written: &Json) -> Result<Self, String> {
        let schedule = Self::deserialize(written).map_err(|error| error.to_string())?;
        schedule.clock()?;
        match schedule.missed_within.as_deref().map(parse_duration).transpose()? {
            Some(window) if window > MAX_WINDOW => Err("`missed-within` is at most 31d".to_owned()),
            _ => Ok(schedule),
        }
    }

    pub(crate) fn check_cron(cron: &str) -> Result<(), String> {
        Self { cron: Some(cron.to_owned()), ..Self::default() }.clock().map(drop)
    }

    /// `github.event.schedule`.
    pub fn text(&self) -> &str {
        self.cron.as_deref().or(self.every.as_deref()).unwrap_or_default()
    }

    /// How late a slot may run.
    pub fn window(&self) -> Duration {
        let written = self.missed_within.as_deref().and_then(|window| parse_duration(window).ok());
        if self.missed == Missed::Skip { GRACE } else { written.unwrap_or(DEFAULT_WINDOW).max(GRACE) }
    }

    pub fn next_after(&self, time: Timestamp) -> Option<Timestamp> {
        self.clock().ok()?.next_after(time)
    }

    /// `first` is the oldest slot that has not been dealt with, and is not after `now`.
    pub fn due(&self, first: Timestamp, now: Timestamp) -> DueSlots {
        let Ok(clock) = self.clock() else { return DueSlots::default() };
        let oldest = now - self.window();
        let start = if first >= oldest { Some(first) } else { clock.next_after(oldest) };
        let most = if self.missed == Missed::All { MAX_CAUGHT_UP } else { 1 };
        let (mut to_run, mut next) = (Vec::new(), start);
        while let Some(slot) = next.filter(|&slot| slot <= now) {
            to_run.drain(..(to_run.len() + 1).saturating_sub(most));
            to_run.push(slot);
            next = clock.next_after(slot);
        }
        DueSlots { missed_from: Some(first).filter(|first| to_run.first() != Some(first)), to_run, next }
    }

    fn clock(&self) -> Result<Clock, String> {
        let Some(cron) = &self.cron else { return parse_duration(self.text()).map(Clock::Every) };
        let fields: Vec<_> = cron.split_whitespace().collect();
        if fields.len() != 5 {
            return Err(format!(
                "`{cron}` is no schedule: it needs five fields, from the minute to the day of the week"
            ));
        }
        // POSIX's `20/15` is `20-59/15`, which the parser wants spelled out.
        let spell_out = |(field, last): (&&str, u8)| {
            let part = |part: &str| match part.split_once('/') {
                Some((start, step)) if !start.contains(['*', '-']) => format!("{start}-{last}/{step}"),
                _ => part.to_owned(),
            };
            field.split(',').map(part).collect::<Vec<_>>().join(",")
        };
        let pattern = fields.iter().zip([59, 23, 31, 12, 6]).map(spell_out).collect::<Vec<_>>().join(" ");
        let pattern = croner::Cron::from_str(&pattern).map_err(|error| format!("`{cron}` is no schedule: {error}"))?;
        let name = self.timezone.as_deref().unwrap_or("UTC");
        let zone = TimeZone::get(name)
            .map_err(|_| format!("`{name}` is no time zone: that is written like UTC or America/New_York"))?;
        let is_hourly = (0..24).all(|hour| pattern.pattern.hour_match(hour).unwrap_or(false));
        Ok(Clock::Cron { pattern: Box::new(pattern), zone, is_hourly })
    }
}

impl Clock {
    fn next_after(&self, time: Timestamp) -> Option<Timestamp> {
        let (pattern, zone, is_hourly) = match self {
            // Counted from 1970, so that a restart or an edit moves no slot.
            Self::Every(interval) => {
                let interval = i64::try_from(interval.as_millis()).ok()?;
                let next = Timestamp::from_millis((time.millis() / interval + 1) * interval);
                return Some(next).filter(|&next| next > time);
            }
            Self::Cron { pattern, zone, is_hourly } => (pattern, zone, *is_hourly),
        };
        let after = jiff::Timestamp::from_second(time.millis() / 1_000).ok()?;
        // From earlier where the clock is about to be put back, since wall times that have passed then come again.
        let offset = zone.to_offset(after).min(zone.to_offset(after.checked_add(LONGEST_REPEAT).ok()?));
        // The pattern is matched against the wall clock as though that were UTC, and each match is then placed.
        let mut wall = chrono::DateTime::from_timestamp(after.as_second() + i64::from(offset.seconds()), 0)?;
        if !ever_matches(pattern, wall.date_naive()) {
            return None;
        }
        let mut best: Option<jiff::Timestamp> = None;
        while let Ok(found) = pattern.find_next_occurrence(&wall, false) {
            wall = found;
            let civil = Offset::UTC.to_datetime(jiff::Timestamp::from_second(wall.timestamp()).ok()?);
            let at = |offset: Offset| offset.to_timestamp(civil).ok();
            let (first, again) = match zone.to_ambiguous_timestamp(civil).offset() {
                AmbiguousOffset::Unambiguous { offset } => (at(offset)?, None),
                AmbiguousOffset::Gap { after, .. } => (zone.following(at(after)?).next()?.timestamp(), None),
                AmbiguousOffset::Fold { before, after } => (at(before)?, at(after).filter(|_| is_hourly)),
            };
            best = [best, Some(first), again].into_iter().flatten().filter(|&slot| slot > after).min();
            if first > after {
                break;
            }
        }
        best.map(|slot| Timestamp::from_millis(slot.as_millisecond()))
    }
}

/// The pattern's own search gives up only in the year 5000, which takes it seconds.
fn ever_matches(croner::Cron { pattern, .. }: &croner::Cron, from: NaiveDate) -> bool {
    let is_its_day = |day: NaiveDate| {
        pattern.month_match(day.month()).unwrap_or(false)
            && pattern.day_match(day.year(), day.month(), day.day()).unwrap_or(false)
    };
    (0..60).any(|minute| pattern.minute_match(minute).unwrap_or(false))
        && (0..24).any(|hour| pattern.hour_match(hour).unwrap_or(false))
        && from.iter_days().take(LONGEST_WAIT_DAYS).any(is_its_day)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn at(time: &str) -> Timestamp {
        format!("2026-{time}:00Z").parse().unwrap()
    }

    fn slots(cron: &str, timezone: &str, after: &str) -> Vec<String> {
        let schedule = Schedule::read(&json!({"cron": cron, "timezone": timezone})).unwrap();
        let slots = std::iter::successors(Some(at(after)), |&slot| schedule.next_after(slot));
        slots.skip(1).take(3).map(|slot| slot.to_string()[5..16].to_owned()).collect()
    }

    #[test]
    fn a_skipped_time_runs_when_the_clock_jumps_and_a_repeated_one_runs_once() {
        let york = "America/New_York";
        assert_eq!(slots("30 2 * * *", york, "03-07T00:00"), ["03-07T07:30", "03-08T07:00", "03-09T06:30"]);
        assert_eq!(slots("30 1 * * *", york, "03-07T00:00"), ["03-07T06:30", "03-08T06:30", "03-09T05:30"]);
        assert_eq!(slots("30 1 * * *", york, "10-31T00:00"), ["10-31T05:30", "11-01T05:30", "11-02T06:30"]);
        assert_eq!(slots("30 2 * * *", york, "10-31T00:00"), ["10-31T06:30", "11-01T07:30", "11-02T07:30"]);
        assert_eq!(slots("30 1 * * *", york, "11-01T06:10")[0], "11-02T06:30");
    }

    #[test]
    fn a_schedule_of_every_hour_keeps_its_pace_over_both_changes() {
        let york = "America/New_York";
        assert_eq!(slots("*/30 * * * *", york, "11-01T05:10"), ["11-01T05:30", "11-01T06:00", "11-01T06:30"]);
        assert_eq!(slots("*/30 * * * *", york, "03-08T06:10"), ["03-08T06:30", "03-08T07:00", "03-08T07:30"]);
    }

    #[test]
    fn cron_is_read_as_posix_reads_it() {
        assert_eq!(slots("20/15 * * * *", "UTC", "01-01T00:30"), ["01-01T00:35", "01-01T00:50", "01-01T01:20"]);
        assert_eq!(slots("0 0 3 * MON", "UTC", "01-01T00:00"), ["01-03T00:00", "01-05T00:00", "01-12T00:00"]);
        assert_eq!(slots("0 0 30 2 *", "UTC", "01-01T00:00"), [""; 0]);
    }

    #[test]
    fn a_day_that_never_comes_is_not_waited_for_and_the_rarest_is() {
        let matches = |cron: &str| ever_matches(&cron.parse().unwrap(), NaiveDate::from_ymd_opt(2088, 3, 1).unwrap());
        // The 15th, or the weekday next to it, is no Sunday.
        assert_eq!(["0 0 15W * +SUN", "0 0 30 2 *", "0 0 29 2 +SUN"].map(matches), [false, false, true]);
        assert_eq!(slots("0 0 15W * +SUN", "UTC", "01-01T00:00"), [""; 0]);
    }

    #[test]
    fn missed_slots_follow_the_policy() {
        let due = |missed: &str, within: &str, now: &str| {
            let schedule = Schedule::read(&json!({"every": "10m", "missed": missed, "missed-within": within})).unwrap();
            let due = schedule.due(at("01-01T00:00"), at(now));
            assert_eq!(due.next, schedule.next_after(at(now)));
            let times: Vec<_> = due.to_run.iter().map(|slot| slot.to_string()[11..16].to_owned()).collect();
            (times.join(" "), due.missed_from.is_some())
        };
        assert_eq!(due("skip", "1h", "01-01T00:00"), ("00:00".into(), false));
        assert_eq!(due("skip", "1h", "01-01T00:25"), (String::new(), true));
        assert_eq!(due("latest", "1h", "01-01T00:25"), ("00:20".into(), true));
        assert_eq!(due("latest", "2m", "01-01T00:25"), (String::new(), true));
        assert_eq!(due("all", "1h", "01-01T00:25"), ("00:00 00:10 00:20".into(), false));
        assert_eq!(due("all", "20m", "06-01T00:25"), ("00:10 00:20".into(), true));
        assert_eq!(due("all", "31d", "06-01T00:25").0.split(' ').count(), MAX_CAUGHT_UP);
    }
}

//! Points in time, and durations as people read them.

use std::{
    fmt,
    ops::{Add, Sub},
    str::FromStr,
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// Milliseconds since the Unix epoch. Written as RFC 3339; read from that or from the number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, utoipa::ToSchema)]
#[schema(value_type = String, format = DateTime, description = "RFC 3339.")]
pub struct Timestamp(i64);

impl Timestamp {
    /// The last millisecond of the year 9998, so that every value has an RFC 3339 form.
    const MAX_MILLIS: i64 = 253_370_764_799_999;

    pub fn from_millis(millis: i64) -> Self {
        Self(millis.clamp(0, Self::MAX_MILLIS))
    }

    pub fn millis(self) -> i64 {
        self.0
    }

    /// Zero where `earlier` is in fact later, as after a jump of the clock.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(u64::try_from(self.0 - earlier.0).unwrap_or(0))
    }
}

/// `250ms`, `1.5s`, `2m 5s`, `3h 20m` or `4d 2h`.
pub fn human_duration(duration: Duration) -> String {
    let seconds = duration.as_secs();
    let pair = |large: u64, large_unit: &str, small: u64, small_unit: &str| match small {
        0 => format!("{large}{large_unit}"),
        _ => format!("{large}{large_unit} {small}{small_unit}"),
    };
    match (seconds, duration.subsec_millis()) {
        (0, millis) => format!("{millis}ms"),
        (..60, ..100) => format!("{seconds}s"),
        (..60, millis) => format!("{seconds}.{}s", millis / 100),
        (..3_600, _) => pair(seconds / 60, "m", seconds % 60, "s"),
        (..86_400, _) => pair(seconds / 3_600, "h", seconds % 3_600 / 60, "m"),
        _ => pair(seconds / 86_400, "d", seconds % 86_400 / 3_600, "h"),
    }
}

/// Reads `90s`, `5m`, `1h30m` or `7d`: at least a second, and at most a hundred years.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    const MAX_SECONDS: u64 = 36_500 * 86_400;
    let part = |part: &str| {
        let unit = [("s", 1), ("m", 60), ("h", 3_600), ("d", 86_400)];
        let (count, seconds) = unit.iter().find_map(|(name, seconds)| Some((part.strip_suffix(name)?, seconds)))?;
        Some(u64::from(count.trim().parse::<u32>().ok()?) * seconds)
    };
    let seconds =
        text.trim().split_inclusive(char::is_alphabetic).try_fold(0_u64, |sum, it| sum.checked_add(part(it)?));
    seconds
        .filter(|seconds| (1..=MAX_SECONDS).contains(seconds))
        .map(Duration::from_secs)
        .ok_or_else(|| format!("`{text}` is no duration: that is written like 90s, 5m, 1h30m or 7d"))
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self::default() + time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        let millis = i64::try_from(duration.as_millis()).unwrap_or(i64::MAX);
        Self::from_millis(self.0.saturating_add(millis))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self::from_millis(self.0 - i64::try_from(duration.as_millis()).unwrap_or(i64::MAX))
    }
}

impl FromStr for Timestamp {
    type Err = String;

    /// RFC 3339, or a date for its first moment in UTC.
    fn from_str(text: &str) -> Result<Self, String> {
        let time = text.parse::<jiff::Timestamp>().or_else(|_| format!("{text}T00:00:00Z").parse());
        time.map(|time| Self::from_millis(time.as_millisecond()))
            .map_err(|_| format!("`{text}` is no time: that is written like 2030-01-31 or 2030-01-31T12:00:00Z"))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = jiff::Timestamp::from_millisecond(self.0).map_err(|_| fmt::Error)?;
        write!(f, "{time:.3}")
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "an RFC 3339 time, or milliseconds since 1970")]
        enum Written {
            Millis(i64),
            Text(String),
        }

        let millis = match Written::deserialize(deserializer)? {
            Written::Millis(millis) => millis,
            Written::Text(text) => text.parse::<jiff::Timestamp>().map_err(de::Error::custom)?.as_millisecond(),
        };
        Ok(Self::from_millis(millis))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timestamp_reads_both_forms_and_writes_rfc_3339() {
        for written in ["1700000000120", "\"2023-11-14T23:13:20.12+01:00\""] {
            let time: Timestamp = serde_json::from_str(written).unwrap();
            assert_eq!(serde_json::to_string(&time).unwrap(), "\"2023-11-14T22:13:20.120Z\"");
        }
    }

    #[test]
    fn any_number_can_be_written_again() {
        assert_eq!(Timestamp::from_millis(i64::MAX).to_string(), "9998-12-31T23:59:59.999Z");
        assert_eq!(Timestamp::from_millis(i64::MIN).to_string(), "1970-01-01T00:00:00.000Z");
    }

    #[test]
    fn a_duration_needs_its_units() {
        let seconds = |text| parse_duration(text).ok().map(|duration| duration.as_secs());
        assert_eq!(["90s", "5m", "1h 30m", "7d"].map(seconds), [90, 300, 5_400, 604_800].map(Some));
        assert_eq!(["", "5", "0s", "-1m", "1.5h", "5ms", "m", "1h5", "4000000000d", "5é"].map(seconds), [None; 10]);
    }

    #[test]
    fn durations_read_well() {
        let shown = [7, 1_000, 1_550, 60_000, 125_000, 12_000_000, 352_800_000]
            .map(|millis| human_duration(Duration::from_millis(millis)));
        assert_eq!(shown, ["7ms", "1s", "1.5s", "1m", "2m 5s", "3h 20m", "4d 2h"]);
    }
}

//! The values of settings that have a syntax of their own.

use std::time::Duration;

/// Each with its milliseconds, from the largest down.
const UNITS: [(&str, u32); 5] =
    [("d", 86_400_000), ("h", 3_600_000), ("min", 60_000), ("s", 1000), ("ms", 1)];

/// What is not named stays as it was.
pub(super) fn date_style(old: &str, words: &str) -> Option<String> {
    let (mut style, mut order) = old.split_once(", ")?;
    for word in words.split([',', ' ']).filter(|word| !word.is_empty()) {
        (style, order) = match word {
            "iso" => ("ISO", order),
            "sql" => ("SQL", order),
            "postgres" => ("Postgres", order),
            "german" => ("German", "DMY"),
            "ymd" => (style, "YMD"),
            "dmy" | "euro" | "european" => (style, "DMY"),
            "mdy" | "us" | "noneuro" | "noneuropean" => (style, "MDY"),
            _ => return None,
        };
    }
    Some(format!("{style}, {order}"))
}

pub(super) fn duration(text: &str) -> Option<Duration> {
    let count = text.trim_end_matches(|c: char| c.is_ascii_alphabetic() || c == ' ');
    let unit = match text[count.len()..].trim() {
        "" => 1.0,
        "us" => 0.001,
        unit => UNITS.into_iter().find(|(name, _)| *name == unit)?.1.into(),
    };
    let millis = (count.trim().parse::<f64>().ok()? * unit).round_ties_even();
    (0.0..=i32::MAX.into()).contains(&millis).then(|| Duration::from_millis(millis as u64))
}

/// In the largest unit that it is a multiple of.
pub(super) fn shown_duration(duration: Duration) -> String {
    let millis = duration.as_millis() as u32;
    match UNITS.into_iter().find(|(_, unit)| millis.is_multiple_of(*unit) && millis > 0) {
        Some((name, unit)) => format!("{}{name}", millis / unit),
        None => "0".into(),
    }
}

/// How far east of Greenwich a zone is that is given in hours, or as an interval in lower case.
pub(super) fn offset_minutes(text: &str) -> Option<i32> {
    let interval = text.strip_prefix("interval '").and_then(|text| text.strip_suffix('\''));
    let minutes = match interval.map(|text| (text, text.split_once(':'))) {
        Some((_, Some((hours, minutes)))) => {
            let sign = if hours.starts_with('-') { -1.0 } else { 1.0 };
            f64::from(hours.parse::<i8>().ok()?) * 60.0
                + sign * f64::from(minutes.parse::<u8>().ok()?)
        }
        Some((hours, None)) => {
            hours.trim_end_matches('s').strip_suffix("hour")?.trim().parse::<f64>().ok()? * 60.0
        }
        None => text.parse::<f64>().ok()? * 60.0,
    };
    (minutes.fract() == 0.0 && minutes.abs() < 24.0 * 60.0).then_some(minutes as i32)
}

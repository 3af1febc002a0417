//! Seeded SQL from small grammars. `HRDB_SEED` picks the seed, and `HRDB_SCALE` multiplies the cases.

use fastrand::Rng;

/// For each capital letter: its leaves, and its forms, each with `|` between them. In a form, such
/// a letter stands for something of its kind.
pub type Grammar<'a> = [(char, &'a str, &'a str)];

fn from_environment(name: &str) -> u64 {
    std::env::var(name).ok().map_or(1, |number| number.parse().expect("it is a number"))
}

pub fn seeded() -> Rng {
    Rng::with_seed(from_environment("HRDB_SEED"))
}

pub fn cases(usually: usize) -> usize {
    usually * from_environment("HRDB_SCALE") as usize
}

pub fn derive(rng: &mut Rng, grammar: &Grammar, form: &str, depth: u32) -> String {
    let mut text = String::new();
    for letter in form.chars() {
        let Some((_, leaves, forms)) = grammar.iter().find(|(kind, ..)| *kind == letter) else {
            text.push(letter);
            continue;
        };
        let ends = forms.is_empty() || !leaves.is_empty() && (depth == 0 || rng.u8(..5) == 0);
        let choice =
            rng.choice(Vec::from_iter(if ends { leaves } else { forms }.split('|'))).unwrap();
        text += &if ends {
            choice.into()
        } else {
            derive(rng, grammar, choice, depth.saturating_sub(1))
        };
    }
    text
}

#[track_caller]
pub fn assert_none(failures: &[String]) {
    let mut shortest = Vec::from_iter(failures.iter().map(String::as_str));
    shortest.sort_by_key(|failure| failure.len());
    shortest.truncate(25);
    assert!(
        failures.is_empty(),
        "{} failures. The shortest:\n{}",
        failures.len(),
        shortest.join("\n")
    );
}

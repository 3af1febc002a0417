//! A routine's body is stored on the replicas with edits. Comments around it keep what the client
//! wrote, so that catalog queries and dumps can show that.

const OPENING: &str = "/*hrdb:";
const CLOSING: &str = "/*:hrdb*/";

pub(super) fn mark(original: &str, edited: &str, [before, after]: [&str; 2]) -> String {
    format!("{before}{OPENING}{}*/ {edited} {CLOSING}{after}", hex::encode(original))
}

pub(super) fn unmark(mut text: &str, [before, after]: [&str; 2]) -> String {
    let (opening, closing) = (format!("{before}{OPENING}"), format!("{CLOSING}{after}"));
    let mut plain = String::new();
    while let Some((head, rest)) = text.split_once(&opening)
        && let Some((body, tail)) = rest.split_once(&closing)
        && let Some(Ok(original)) = body.split('*').next().map(hex::decode)
    {
        plain.extend([head, &String::from_utf8_lossy(&original)]);
        text = tail;
    }
    plain + text
}

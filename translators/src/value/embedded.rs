//! The binary form of an array or a record names its parts' types. Those that users define have
//! another OID on each replica.

use crate::PostgresForm;

const MAX_DIMENSIONS: u32 = 6;
const MAX_DEPTH: usize = 16;

/// Zeroes those OIDs in a value that has the shape of an array or a record. Returns whether there
/// were any.
pub fn erase_user_types(value: &mut [u8]) -> bool {
    let mut places = Vec::new();
    find(value, 0..value.len(), 0, &mut places);
    places.iter().for_each(|at| value[*at..at + 4].fill(0));
    !places.is_empty()
}

fn find(value: &[u8], part: std::ops::Range<usize>, depth: usize, places: &mut Vec<usize>) {
    let word = |at: usize| {
        value[..part.end].get(at..)?.first_chunk().map(|word| u32::from_be_bytes(*word))
    };
    let shape = |is_array: bool| {
        let count = word(part.start).filter(|count| {
            !is_array || *count <= MAX_DIMENSIONS && word(part.start + 4) <= Some(1)
        })? as usize;
        let (mut at, mut types, mut parts) = (part.start + 4, Vec::new(), Vec::new());
        if is_array {
            types.push(at + 4);
            at += 8 + 8 * count;
        }
        while at < part.end {
            types.extend((!is_array).then_some(at));
            at += if is_array { 4 } else { 8 };
            let length = usize::try_from(word(at - 4)? as i32).unwrap_or(0);
            parts.push(at..at + length);
            at += length;
        }
        (at == part.end && (is_array || parts.len() == count)).then_some((types, parts))
    };
    if let Some((types, parts)) = shape(true).or_else(|| shape(false)).filter(|_| depth < MAX_DEPTH)
    {
        places
            .extend(types.into_iter().filter(|at| word(*at) >= Some(PostgresForm::FIRST_USER_OID)));
        parts.into_iter().for_each(|part| find(value, part, depth + 1, places));
    }
}

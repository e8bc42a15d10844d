//! Reads an asset's path so strictly that no backend can take it for another's.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::Iiif;

pub const MAX_ID_BYTES: usize = 400;
/// What goes on to the backend unencoded. Image requests need the last three.
const PLAIN: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~')
    .remove(b',')
    .remove(b':')
    .remove(b'!');

#[derive(Clone, PartialEq)]
pub struct Asset {
    pub space: String,
    /// It may end in the suffix of a page.
    pub name: String,
}

/// What is asked of an asset.
#[derive(PartialEq)]
pub enum Part {
    Base,
    Info,
    /// With the name of its file.
    Manifest(String),
    /// Region, size, rotation, and quality with format.
    Image([String; 4]),
}

#[derive(Clone, Copy)]
pub enum BadPath {
    Malformed,
    Unknown,
}

impl BadPath {
    pub fn status(self) -> u16 {
        match self {
            Self::Malformed => 400,
            Self::Unknown => 404,
        }
    }
}

/// The only empty piece that an id may have is in one of these, at its start.
const URL_SCHEMES: [&str; 3] = ["http:", "https:", "s3:"];

/// Whether `text` means nothing else to a server that decodes, splits or trims it again.
pub fn is_plain(text: &str, may_hold_slashes: bool) -> bool {
    let is_special =
        |c: char| c.is_control() || "\\%;?#*".contains(c) || (c == '/' && !may_hold_slashes);
    let is_odd = |piece: &str| piece.is_empty() || piece.ends_with('.') || piece.trim() != piece;
    // A server that merges slashes would take `https:/a` for `https://a`, so only one is allowed.
    let pieces = match text.split_once('/') {
        Some((scheme, rest)) if URL_SCHEMES.contains(&&*scheme.to_ascii_lowercase()) => {
            rest.strip_prefix('/').filter(|_| URL_SCHEMES.contains(&scheme))
        }
        _ => Some(text),
    };
    !text.contains(is_special) && pieces.is_some_and(|pieces| !pieces.split('/').any(is_odd))
}

fn decode(segment: &str) -> Result<String, BadPath> {
    Ok(percent_decode_str(segment).decode_utf8().map_err(|_| BadPath::Malformed)?.into())
}

fn decode_plain(segment: &str) -> Result<String, BadPath> {
    Some(decode(segment)?).filter(|text| is_plain(text, false)).ok_or(BadPath::Malformed)
}

pub fn encode(segment: &str) -> String {
    utf8_percent_encode(segment, PLAIN).to_string()
}

impl Asset {
    pub fn parse(config: &Iiif, space: &str, name: &str) -> Result<Self, BadPath> {
        let asset = Self { space: decode_plain(space)?, name: decode(name)? };
        if asset.space.len() + asset.name.len() >= MAX_ID_BYTES
            || !is_plain(config.pages.split(&asset.name)?.0, config.encoded_slashes)
        {
            return Err(BadPath::Malformed);
        }
        let is_known = config.spaces.is_empty() || config.spaces.contains_key(&asset.space);
        is_known.then_some(asset).ok_or(BadPath::Unknown)
    }

    /// `space/name`, as rules write it.
    pub fn from_id(id: &str) -> Option<Self> {
        id.split_once('/').map(|(space, name)| Self { space: space.into(), name: name.into() })
    }

    pub fn id(&self) -> String {
        format!("{}/{}", self.space, self.name)
    }

    pub fn encoded(&self) -> String {
        format!("{}/{}", encode(&self.space), encode(&self.name))
    }

    pub fn backend_path(&self, config: &Iiif, tenant: &str, part: &Part) -> String {
        match config.spaces.get(&self.space) {
            Some(prefix) => format!("{prefix}/{}{}", encode(&self.name), part.encoded()),
            None => format!("/iiif/{tenant}/{}{}", self.encoded(), part.encoded()),
        }
    }
}

impl Part {
    pub fn encoded(&self) -> String {
        match self {
            Self::Base => String::new(),
            Self::Info => "/info.json".into(),
            Self::Manifest(file) => format!("/{file}"),
            Self::Image(segments) => {
                segments.iter().flat_map(|segment| ["/".into(), encode(segment)]).collect()
            }
        }
    }

    /// Anything else could be the rest of a longer id, to a server whose ids hold slashes.
    fn parse(segments: Vec<String>) -> Result<Self, BadPath> {
        let is_number = |text: &str| text.starts_with(|c: char| c.is_ascii_digit());
        let is_region = |text: &str| {
            matches!(text, "full" | "square") || is_number(text.trim_start_matches("pct:"))
        };
        match <[String; 4]>::try_from(segments) {
            Ok(image) => {
                let [region, _, rotation, file] = &image;
                let is_file = file
                    .split_once('.')
                    .is_some_and(|(_, format)| !matches!(format, "json" | "xml"));
                let is_image =
                    is_region(region) && is_number(rotation.trim_start_matches('!')) && is_file;
                is_image.then_some(Self::Image(image)).ok_or(BadPath::Malformed)
            }
            Err(others) => match &others[..] {
                [] => Ok(Self::Base),
                [file] if file == "info.json" => Ok(Self::Info),
                [file] if file == "manifest.json" || file == "manifest" => {
                    Ok(Self::Manifest(file.clone()))
                }
                _ => Err(BadPath::Unknown),
            },
        }
    }
}

/// Reads `/iiif/{tenant}/{space}/{asset}/...`.
pub fn parse_path(config: &Iiif, tenant: &str, path: &str) -> Result<(Asset, Part), BadPath> {
    let segments: Vec<_> =
        path.strip_prefix("/iiif/").ok_or(BadPath::Malformed)?.split('/').collect();
    let [named, space, name, rest @ ..] = &segments[..] else { return Err(BadPath::Unknown) };
    let rest = rest.iter().map(|segment| decode_plain(segment)).collect::<Result<_, _>>()?;
    if decode_plain(named)? != tenant {
        return Err(BadPath::Unknown);
    }
    Ok((Asset::parse(config, space, name)?, Part::parse(rest)?))
}

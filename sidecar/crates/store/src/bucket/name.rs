//! The names of the bucket's objects. Later releases must read them as they are.

use crate::lower::GroupPrint;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Name {
    Commit(u64),
    Root(u64),
    Part(u64),
    Pack(u64),
    Alone { hash: u64, id: u64 },
    Group(GroupPrint),
    Probe,
}

impl Name {
    pub(super) const LOG: &str = "log";
    pub(super) const GROUPS: &str = "groups";
    /// Those whose objects only a commit or a root keeps alive.
    pub(super) const OTHER_FOLDERS: [&str; 4] = ["roots", "index", "packs", "values"];

    /// `None` for an object that is not the tier's.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let hex = |digits| u64::from_str_radix(digits, 16).ok();
        let name = match text.split_once('/')? {
            (Self::LOG, number) => Self::Commit(number.parse().ok().filter(|number| *number < u64::MAX / 2)?),
            ("roots", id) => Self::Root(hex(id)?),
            ("index", id) => Self::Part(hex(id)?),
            ("packs", id) => Self::Pack(hex(id)?),
            (Self::GROUPS, print) => Self::Group(hex(print)?.try_into().ok()?),
            ("probe", _) => Self::Probe,
            (_, ids) => {
                ids.split_once('-').and_then(|(hash, id)| Some(Self::Alone { hash: hex(hash)?, id: hex(id)? }))?
            }
        };
        Some(name).filter(|name| name.to_string() == text)
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Commit(number) => write!(f, "log/{number:020}"),
            Self::Root(id) => write!(f, "roots/{id:016x}"),
            Self::Part(id) => write!(f, "index/{id:016x}"),
            Self::Pack(id) => write!(f, "packs/{id:016x}"),
            Self::Alone { hash, id } => write!(f, "values/{hash:016x}-{id:016x}"),
            Self::Group(print) => write!(f, "groups/{print:08x}"),
            Self::Probe => f.write_str("probe/create"),
        }
    }
}

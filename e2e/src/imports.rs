//! Checks that the imports of a crate run one way.
//!
//! A file imports another if it names an item that the other defines, through however many re-exports. Test code is
//! left out. Only names are read, so a method call is not seen: that is why a type's methods must be in one file.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use syn::buffer::{Cursor, TokenBuffer};
use syn::visit::{self, Visit};
use syn::{Attribute, Ident, ImplItem, Item, UseTree, Visibility};

/// Fails the test with every finding in the crate whose sources are in `src`. See [`Imports::layer_violations`].
#[track_caller]
pub fn assert_one_way(src: impl AsRef<Path>, layers: &[&[&str]]) {
    let src = src.as_ref();
    let imports = Imports::read(src).unwrap();
    let findings = [imports.cycles(), imports.layer_violations(layers), imports.split_types()].concat();
    assert!(findings.is_empty(), "in {}:\n{}", src.display(), findings.join("\n"));
}

/// Which file of a crate imports what. Files are named by their path under `src`.
#[derive(Default)]
pub struct Imports {
    files: BTreeSet<String>,
    /// By importing file, then by imported file: the items.
    edges: BTreeMap<String, BTreeMap<String, BTreeSet<String>>>,
    /// By the file that defines a type and its name: the files with an inherent `impl` of it.
    impls: BTreeMap<(String, String), BTreeSet<String>>,
}

impl Imports {
    /// Reads `lib.rs` and `main.rs` in `src`, and the modules that they declare.
    pub fn read(src: &Path) -> Result<Self> {
        let mut imports = Self::default();
        for root in ["lib.rs", "main.rs"].into_iter().filter(|root| src.join(root).exists()) {
            let mut tree = Tree { src: src.to_owned(), modules: Vec::new() };
            tree.add_file(Path::new(root), None)?;
            imports.add(&tree);
        }
        ensure!(!imports.files.is_empty(), "{} has no lib.rs or main.rs", src.display());
        Ok(imports)
    }

    fn add(&mut self, tree: &Tree) {
        for (id, module) in tree.modules.iter().enumerate() {
            let file = &module.file;
            self.files.insert(file.clone());
            for (home, item) in module.paths.iter().flat_map(|path| tree.definitions(id, path)) {
                if home != *file {
                    self.edges.entry(file.clone()).or_default().entry(home).or_default().insert(item);
                }
            }
            for definition in module.impls.iter().flat_map(|path| tree.definitions(id, path)) {
                self.impls.entry(definition).or_default().insert(file.clone());
            }
        }
    }

    /// Every import, as the importing file, the imported file and the items.
    pub fn edges(&self) -> impl Iterator<Item = (&str, &str, String)> {
        let edges = self.edges.iter();
        edges.flat_map(|(from, all)| all.iter().map(|(to, items)| (from.as_str(), to.as_str(), join(items))))
    }

    /// One finding for each set of files that import each other.
    pub fn cycles(&self) -> Vec<String> {
        let reach: BTreeMap<_, _> = self.files.iter().map(|file| (file.as_str(), self.reachable(file))).collect();
        let cycle_of = |file: &str| reach[file].iter().copied().filter(|other| reach[other].contains(file)).collect();
        let cycles: BTreeSet<Vec<&str>> = self.files.iter().map(|file| cycle_of(file)).collect();
        let describe = |files: &Vec<&str>| {
            let inside = self.edges().filter(|(from, to, _)| files.contains(from) && files.contains(to));
            let lines: Vec<_> = inside.map(|(from, to, items)| format!("\n  {from} -> {to}: {items}")).collect();
            format!("{} files import each other:{}", files.len(), lines.concat())
        };
        cycles.iter().filter(|files| !files.is_empty()).map(describe).collect()
    }

    fn reachable<'a>(&'a self, start: &'a str) -> BTreeSet<&'a str> {
        let mut reached = BTreeSet::new();
        let mut pending = vec![start];
        while let Some(file) = pending.pop() {
            let imported = self.edges.get(file).into_iter().flat_map(BTreeMap::keys);
            pending.extend(imported.map(String::as_str).filter(|next| reached.insert(*next)));
        }
        reached
    }

    /// `layers` names every top-level module, from the top down. A module may import only from lower layers, so not
    /// from its own. `lib.rs` and `main.rs` are above them all, unless they are named as `lib` and `main`.
    pub fn layer_violations(&self, layers: &[&[&str]]) -> Vec<String> {
        let is_root = |module: &str| matches!(module, "lib" | "main");
        let depth = |module: &str| match layers.iter().position(|layer| layer.contains(&module)) {
            Some(index) => Some(index + 1),
            None => is_root(module).then_some(0),
        };
        let modules: BTreeSet<_> = self.files.iter().map(|file| top_module(file)).collect();
        let mut findings = Vec::new();
        for module in modules.iter().filter(|module| depth(module).is_none()) {
            findings.push(format!("{module} is in no layer"));
        }
        for module in layers.concat().into_iter().filter(|module| !modules.contains(module)) {
            findings.push(format!("{module} is in a layer, but is no module"));
        }
        for (from, to, items) in self.edges().filter(|(from, to, _)| top_module(from) != top_module(to)) {
            if let Some(importer) = depth(top_module(from))
                && let Some(imported) = depth(top_module(to))
                && imported <= importer
            {
                findings.push(format!("{from} imports {to}, which is not below it: {items}"));
            }
        }
        findings
    }

    /// One finding for each type with inherent `impl` blocks in more than one file.
    pub fn split_types(&self) -> Vec<String> {
        let split = self.impls.iter().filter(|(_, files)| files.len() > 1);
        split.map(|((home, name), files)| format!("{name} of {home} has methods in {}", join(files))).collect()
    }
}

fn top_module(file: &str) -> &str {
    file.split(['/', '.']).next().unwrap_or(file)
}

fn join(names: &BTreeSet<String>) -> String {
    names.iter().map(String::as_str).collect::<Vec<_>>().join(", ")
}

/// The modules of one crate. The first is its root.
struct Tree {
    src: PathBuf,
    modules: Vec<Module>,
}

#[derive(Default)]
struct Module {
    file: String,
    parent: Option<usize>,
    bindings: Vec<Binding>,
    /// Every path in its code and in its private `use` lines.
    paths: BTreeSet<Vec<String>>,
    /// The types of its inherent `impl` blocks.
    impls: Vec<Vec<String>>,
}

/// A name in a module's scope. A glob's is `*`.
struct Binding {
    name: String,
    is_private: bool,
    source: Source,
}

enum Source {
    Defined,
    Child(usize),
    Use(Vec<String>),
}

enum Target {
    Module(usize),
    Item(usize, String),
}

impl Tree {
    fn add_file(&mut self, file: &Path, parent: Option<usize>) -> Result<usize> {
        let path = self.src.join(file);
        let text = fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let syntax = syn::parse_file(&text).with_context(|| format!("cannot parse {}", path.display()))?;
        let folder = match parent.is_none() || file.ends_with("mod.rs") {
            true => file.with_file_name(""),
            false => file.with_extension(""),
        };
        let items = if is_test_only(&syntax.attrs) { &[][..] } else { &syntax.items };
        self.add_module(file, &folder, parent, items)
    }

    fn add_module(&mut self, file: &Path, folder: &Path, parent: Option<usize>, items: &[Item]) -> Result<usize> {
        let id = self.modules.len();
        self.modules.push(Module { file: file.display().to_string(), parent, ..Module::default() });
        for item in items {
            let (attributes, declared) = header(item);
            if is_test_only(attributes) {
                continue;
            }
            let source = if let Item::Mod(child) = item {
                let folder = folder.join(child.ident.to_string());
                let flat = folder.with_extension("rs");
                Source::Child(match &child.content {
                    Some((_, items)) => self.add_module(file, &folder, Some(id), items)?,
                    None if self.src.join(&flat).exists() => self.add_file(&flat, Some(id))?,
                    None => self.add_file(&folder.join("mod.rs"), Some(id))?,
                })
            } else {
                Collector { module: &mut self.modules[id], locals: BTreeSet::new() }.visit_item(item);
                Source::Defined
            };
            if let Some((name, visibility)) = declared {
                let is_private = matches!(visibility, Visibility::Inherited);
                self.modules[id].bindings.push(Binding { name: name.to_string(), is_private, source });
            }
        }
        Ok(id)
    }

    /// The file and name of what `path` means in module `from`. Nothing, if it is a module or of another crate.
    fn definitions(&self, from: usize, path: &[String]) -> Vec<(String, String)> {
        let definition = |target| match target {
            Target::Item(home, name) => Some((self.modules[home].file.clone(), name)),
            Target::Module(_) => None,
        };
        self.resolve(from, path, &mut Vec::new()).into_iter().filter_map(definition).collect()
    }

    /// There can be two targets, because a module and a function may share a name.
    fn resolve(&self, from: usize, path: &[String], open: &mut Vec<(usize, String)>) -> Vec<Target> {
        let mut targets = vec![Target::Module(from)];
        for segment in path {
            let module = targets.iter().find_map(|target| match target {
                Target::Module(id) => Some(*id),
                Target::Item(..) => None,
            });
            // What follows an item is a variant or a method of it.
            let Some(module) = module else { break };
            targets = match segment.as_str() {
                "crate" => vec![Target::Module(0)],
                "self" => vec![Target::Module(module)],
                "super" => self.modules[module].parent.map(Target::Module).into_iter().collect(),
                name => self.look_up(module, name, from, open),
            };
        }
        targets
    }

    /// `open` holds the look-ups under way, so that globs which import each other come to an end.
    fn look_up(&self, module: usize, name: &str, viewer: usize, open: &mut Vec<(usize, String)>) -> Vec<Target> {
        let key = (module, name.to_owned());
        if open.contains(&key) {
            return Vec::new();
        }
        open.push(key);
        let is_inside = std::iter::successors(Some(viewer), |id| self.modules[*id].parent).any(|id| id == module);
        let visible = || self.modules[module].bindings.iter().filter(|binding| is_inside || !binding.is_private);
        let mut targets = Vec::new();
        for binding in visible().filter(|binding| binding.name == name) {
            match &binding.source {
                Source::Defined => targets.push(Target::Item(module, name.to_owned())),
                Source::Child(id) => targets.push(Target::Module(*id)),
                // As in `mod herd; pub use herd::herd;`, whose first `herd` is the look-up under way.
                Source::Use(path) => match self.child(module, &path[0]).filter(|_| path[0] == name) {
                    Some(child) => targets.extend(self.resolve(child, &path[1..], open)),
                    None => targets.extend(self.resolve(module, path, open)),
                },
            }
        }
        // Any other binding shadows a glob.
        if !visible().any(|binding| binding.name == name) {
            for binding in visible().filter(|binding| binding.name == "*") {
                let Source::Use(path) = &binding.source else { continue };
                for target in self.resolve(module, path, open) {
                    if let Target::Module(id) = target {
                        targets.extend(self.look_up(id, name, module, open));
                    }
                }
            }
        }
        open.pop();
        targets
    }

    fn child(&self, module: usize, name: &str) -> Option<usize> {
        self.modules[module].bindings.iter().find_map(|binding| match binding.source {
            Source::Child(id) if binding.name == name => Some(id),
            _ => None,
        })
    }
}

/// An item's attributes, and the name that it declares.
fn header(item: &Item) -> (&[Attribute], Option<(&Ident, &Visibility)>) {
    match item {
        Item::Const(item) => (&item.attrs, Some((&item.ident, &item.vis))),
        Item::Enum(item) => (&item.attrs, Some((&item.ident, &item.vis))),
        Item::Fn(item) => (&item.attrs, Some((&item.sig.ident, &item.vis))),
        Item::Mod(item) => (&item.attrs, Some((&item.ident, &item.vis))),
        Item::Static(item) => (&item.attrs, Some((&item.ident, &item.vis))),
        Item::Struct(item) => (&item.attrs, Some((&item.ident, &item.vis))),
        Item::Trait(item) => (&item.attrs, Some((&item.ident, &item.vis))),
        Item::Type(item) => (&item.attrs, Some((&item.ident, &item.vis))),
        Item::Union(item) => (&item.attrs, Some((&item.ident, &item.vis))),
        Item::Impl(item) => (&item.attrs, None),
        Item::Macro(item) => (&item.attrs, None),
        Item::Use(item) => (&item.attrs, None),
        _ => (&[], None),
    }
}

fn is_test_only(attributes: &[Attribute]) -> bool {
    let lists = attributes.iter().filter_map(|attribute| attribute.meta.require_list().ok());
    let mut conditions = lists.filter(|list| list.path.is_ident("cfg")).map(|list| list.tokens.to_string());
    conditions.any(|condition| condition == "test" || condition.replace(' ', "").starts_with("all(test,"))
}

/// Notes the paths in one item of a module.
struct Collector<'a> {
    module: &'a mut Module,
    /// The variables of the function being read, which shadow items.
    locals: BTreeSet<String>,
}

impl Collector<'_> {
    fn add_path(&mut self, path: Vec<String>) {
        if !matches!(&path[..], [name] if self.locals.contains(name)) {
            self.module.paths.insert(path);
        }
    }

    fn add_use(&mut self, mut path: Vec<String>, tree: &UseTree, visibility: &Visibility) {
        let name = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_use(path, &step.tree, visibility);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.add_use(path.clone(), tree, visibility));
            }
            UseTree::Glob(_) => "*".to_owned(),
            UseTree::Name(leaf) if leaf.ident == "self" => path.last().cloned().unwrap_or_default(),
            UseTree::Name(leaf) => {
                path.push(leaf.ident.to_string());
                leaf.ident.to_string()
            }
            UseTree::Rename(leaf) => {
                path.push(leaf.ident.to_string());
                leaf.rename.to_string()
            }
        };
        let is_private = matches!(visibility, Visibility::Inherited);
        if is_private {
            self.module.paths.insert(path.clone());
        }
        self.module.bindings.push(Binding { name, is_private, source: Source::Use(path) });
    }

    /// A macro's arguments have no fixed syntax, so this takes all that looks like a path and not like a field.
    fn add_tokens(&mut self, mut cursor: Cursor) {
        let mut follows_dot = false;
        while let Some((_, mut next)) = cursor.token_tree() {
            if let Some((inside, ..)) = cursor.any_group() {
                self.add_tokens(inside);
            } else if let Some((first, _)) = cursor.ident() {
                let mut path = vec![first.to_string()];
                while let Some((segment, rest)) = skip(next, ':').and_then(|at| skip(at, ':')).and_then(Cursor::ident) {
                    path.push(segment.to_string());
                    next = rest;
                }
                let is_label = skip(next, ':').is_some_and(|rest| skip(rest, ':').is_none());
                if path.len() > 1 || !(follows_dot || is_label) {
                    self.add_path(path);
                }
            }
            follows_dot = skip(cursor, '.').is_some();
            cursor = next;
        }
    }
}

fn skip(cursor: Cursor<'_>, mark: char) -> Option<Cursor<'_>> {
    cursor.punct().filter(|(found, _)| found.as_char() == mark).map(|(_, rest)| rest)
}

fn segments(path: &syn::Path) -> Vec<String> {
    path.segments.iter().map(|segment| segment.ident.to_string()).collect()
}

impl Visit<'_> for Collector<'_> {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_use(Vec::new(), &item.tree, &item.vis);
    }

    fn visit_item_impl(&mut self, item: &syn::ItemImpl) {
        if let (None, syn::Type::Path(own)) = (&item.trait_, &*item.self_ty) {
            self.module.impls.push(segments(&own.path));
        }
        visit::visit_item_impl(self, item);
    }

    fn visit_impl_item(&mut self, item: &ImplItem) {
        self.locals.clear();
        if !matches!(item, ImplItem::Fn(method) if is_test_only(&method.attrs)) {
            visit::visit_impl_item(self, item);
        }
    }

    fn visit_local(&mut self, local: &syn::Local) {
        // The value comes first: in `let load = load()`, the second `load` is not yet the variable.
        if let Some(value) = &local.init {
            self.visit_local_init(value);
        }
        self.visit_pat(&local.pat);
    }

    fn visit_pat_ident(&mut self, pattern: &syn::PatIdent) {
        self.locals.insert(pattern.ident.to_string());
        visit::visit_pat_ident(self, pattern);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.add_path(segments(path));
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.add_tokens(TokenBuffer::new2(call.tokens.clone()).begin());
    }

    fn visit_attribute(&mut self, _: &Attribute) {}
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(files: &[(&str, &str)]) -> Imports {
        let src = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = src.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        Imports::read(src.path()).unwrap()
    }

    #[test]
    fn a_cycle_is_found_through_re_exports_globs_and_macros() {
        let imports = read(&[
            ("lib.rs", "mod a; mod b; mod c; mod d; pub use a::a; pub use b::*;"),
            ("a.rs", "use crate::B; pub fn a() {}"),
            ("b/mod.rs", "mod inner; pub(crate) use inner::Inner as B;"),
            ("b/inner.rs", "use crate::c; pub struct Inner; fn f() { println!(\"{}\", c::C); }"),
            ("c.rs", "use super::*; pub const C: u8 = 0; fn f() { let a = a(); }"),
            ("d.rs", "use crate::c::C;"),
        ]);
        let cycle =
            "3 files import each other:\n  a.rs -> b/inner.rs: Inner\n  b/inner.rs -> c.rs: C\n  c.rs -> a.rs: a";
        assert_eq!(imports.cycles(), [cycle]);
    }

    #[test]
    fn a_parent_imports_its_child_only_by_using_it() {
        let cycles = |parent| read(&[("lib.rs", parent), ("a.rs", "use super::P; pub fn run() {}")]).cycles().len();
        assert_eq!(cycles("mod a; pub use a::run; struct P;"), 0);
        assert_eq!(cycles("mod a; pub use a::run; struct P; fn f(run: u8) { g(run); m!(x.run); }"), 0);
        assert_eq!(cycles("mod a; pub use a::run; struct P; fn f() { run() }"), 1);
        assert_eq!(cycles("mod a; struct P; fn f() { a::run() }"), 1);
    }

    #[test]
    fn test_code_is_left_out() {
        let imports = read(&[
            ("lib.rs", "mod a; mod b; #[cfg(test)] mod absent;"),
            ("a.rs", "#[cfg(test)] use crate::b::B; struct A; impl A { #[cfg(test)] fn f(_: crate::b::B) {} }"),
            ("b.rs", "pub struct B; #[cfg(test)] mod tests { use crate::a::A; }"),
        ]);
        assert_eq!(imports.edges().count(), 0);
    }

    #[test]
    fn a_module_imports_only_from_lower_layers() {
        let imports = read(&[("lib.rs", "mod a; mod b;"), ("a.rs", "use crate::b::B;"), ("b.rs", "pub struct B;")]);
        let upward = ["a.rs imports b.rs, which is not below it: B"];
        assert!(imports.layer_violations(&[&["a"], &["b"]]).is_empty());
        assert_eq!(imports.layer_violations(&[&["b"], &["a"]]), upward);
        assert_eq!(imports.layer_violations(&[&["a", "b"]]), upward);
        assert_eq!(imports.layer_violations(&[&["a", "c"]]), ["b is in no layer", "c is in a layer, but is no module"]);
    }

    #[test]
    fn a_type_with_methods_in_two_files_is_found() {
        let imports = read(&[
            ("lib.rs", "mod a; mod b; mod c;"),
            ("a.rs", "pub struct A<T>(T); impl<T> A<T> {}"),
            ("b.rs", "use crate::a::A; impl A<u8> {}"),
            ("c.rs", "struct A; impl A {} impl Copy for crate::a::A<u8> {}"),
        ]);
        assert_eq!(imports.split_types(), ["A of a.rs has methods in a.rs, b.rs"]);
    }
}

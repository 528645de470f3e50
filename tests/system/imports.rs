//! Which source file uses which, with re-exports followed to the file that defines each item.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use syn::visit::Visit;

/// From the top down, as in `docs/architecture.md`.
const LAYERS: [&str; 15] = [
    "testing", "cli", "library", "serve", "job", "report", "sanitize", "verify", "emulate",
    "drive", "store", "finding", "wire", "sys", "base",
];

type Module = Vec<String>;

/// What one file says, leaving out its tests.
#[derive(Default)]
struct Source {
    /// What each `use` names, by the name that it binds.
    bindings: BTreeMap<String, Vec<String>>,
    /// Every path that the file itself needs. A re-export is none.
    needs: Vec<Vec<String>>,
}

impl Source {
    fn bind(&mut self, mut path: Vec<String>, tree: &syn::UseTree, reexport: bool) {
        let (last, name) = match tree {
            syn::UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.bind(path, &step.tree, reexport);
            }
            syn::UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.bind(path.clone(), tree, reexport));
            }
            syn::UseTree::Glob(_) => return self.needs.push(path),
            syn::UseTree::Name(leaf) => (&leaf.ident, None),
            syn::UseTree::Rename(leaf) => (&leaf.ident, Some(leaf.rename.to_string())),
        };
        path.extend((last != "self").then(|| last.to_string()));
        self.needs.extend((!reexport).then(|| path.clone()));
        let name = name.unwrap_or_else(|| path.last().unwrap().clone());
        if path != [name.clone()] {
            self.bindings.insert(name, path);
        }
    }
}

impl Visit<'_> for Source {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.bind(Vec::new(), &item.tree, !matches!(item.vis, syn::Visibility::Inherited));
    }

    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        if item.ident != "tests" {
            syn::visit::visit_item_mod(self, item);
        }
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.needs.push(path.segments.iter().map(|step| step.ident.to_string()).collect());
        }
        syn::visit::visit_path(self, path);
    }
}

fn read(folder: &Path, module: &Module, tree: &mut BTreeMap<Module, Source>) {
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let mut module = module.clone();
        match path.file_stem().unwrap().to_str().unwrap() {
            "tests" | "main" => continue,
            "mod" | "lib" => {}
            name => module.push(name.into()),
        }
        if path.is_dir() {
            read(&path, &module, tree);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let file = syn::parse_file(&std::fs::read_to_string(&path).unwrap()).unwrap();
            tree.entry(module).or_default().visit_file(&file);
        }
    }
}

/// The module that defines what `path` names, as seen from `at`.
fn resolve(tree: &BTreeMap<Module, Source>, at: &[String], path: &[String]) -> Module {
    let Some((first, rest)) = path.split_first() else { return at.into() };
    let child = [at, std::slice::from_ref(first)].concat();
    match (first.as_str(), tree[at].bindings.get(first)) {
        ("crate", _) => resolve(tree, &[], rest),
        ("super", _) => resolve(tree, &at[..at.len() - 1], rest),
        // A function may share its module's name, as in `pub use open::open`.
        (_, Some(bound)) if rest.is_empty() && bound.len() > 1 && bound[0] == *first => child,
        _ if tree.contains_key(&child) => resolve(tree, &child, rest),
        (_, Some(bound)) if bound[0] != *first => resolve(tree, at, &[bound, rest].concat()),
        _ => at.into(),
    }
}

fn imports() -> BTreeMap<Module, BTreeSet<Module>> {
    let mut tree = BTreeMap::new();
    read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &Vec::new(), &mut tree);
    let needed = |(module, source): (&Module, &Source)| {
        let all = source.needs.iter().map(|path| resolve(&tree, module, path));
        (module.clone(), all.filter(|other| other != module).collect())
    };
    tree.iter().map(needed).collect()
}

#[test]
fn a_module_imports_only_from_the_layers_below_it() {
    let depth = |module: &Module| LAYERS.iter().position(|layer| *layer == module[0]).unwrap();
    for (module, needs) in imports().iter().filter(|(module, _)| !module.is_empty()) {
        for other in needs {
            assert!(depth(module) <= depth(other), "{module:?} uses {other:?}");
        }
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let imports = imports();
    assert!(imports.values().map(BTreeSet::len).sum::<usize>() > 500, "no imports were found");
    let leads_to = |from: &Module, to: &Module| {
        let (mut seen, mut next) = (BTreeSet::new(), vec![from]);
        while let Some(module) = next.pop() {
            next.extend(imports[module].iter().filter(|other| seen.insert(*other)));
        }
        seen.contains(to)
    };
    let mut circles = String::new();
    for (module, needs) in &imports {
        for other in needs.iter().filter(|other| leads_to(other, module)) {
            circles += &format!("\n{} uses {}", module.join("::"), other.join("::"));
        }
    }
    assert!(circles.is_empty(), "{circles}");
}

#[test]
fn jobs_and_reports_name_no_protocols_types() {
    for (module, needs) in imports() {
        if !module.first().is_some_and(|layer| layer == "job" || layer == "report") {
            continue;
        }
        // The public `Security` lives there.
        let is_allowed =
            |other: &Module| module[0] == "report" && other == &["wire", "ata", "identify"];
        let is_protocol = |other: &&Module| {
            other
                .get(1)
                .is_some_and(|name| ["ata", "nvme", "scsi", "luks"].contains(&name.as_str()))
        };
        let named: Vec<_> = needs.iter().filter(is_protocol).filter(|it| !is_allowed(it)).collect();
        assert!(named.is_empty(), "{module:?} uses {named:?}");
    }
}

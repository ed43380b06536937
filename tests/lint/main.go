// Lint finds "if STATEMENT; CONDITION" where the condition does not test what
// the statement assigned, which hides the statement from a reader.
// golangci-lint has no such rule. Run it from the top of the project.
package main

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

func main() {
	found := 0
	files := token.NewFileSet()
	err := filepath.WalkDir(".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && path != "." && strings.HasPrefix(entry.Name(), "."):
			return fs.SkipDir
		case filepath.Ext(path) != ".go":
			return nil
		}
		file, err := parser.ParseFile(files, path, nil, parser.SkipObjectResolution)
		if err != nil {
			return err
		}
		for node := range ast.Preorder(file) {
			if s, ok := node.(*ast.IfStmt); ok && hidesStatement(s) {
				fmt.Printf("%s: the condition does not test this statement; give the statement a line of its own\n", files.Position(s.Init.Pos()))
				found++
			}
		}
		return nil
	})
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
	}
	if err != nil || found > 0 {
		os.Exit(1)
	}
}

func hidesStatement(s *ast.IfStmt) bool {
	var assigned []ast.Expr
	switch init := s.Init.(type) {
	case nil:
		return false
	case *ast.AssignStmt:
		assigned = init.Lhs
	case *ast.IncDecStmt:
		assigned = []ast.Expr{init.X}
	}
	for node := range ast.Preorder(s.Cond) {
		tested, ok := node.(ast.Expr)
		if ok && slices.ContainsFunc(assigned, func(e ast.Expr) bool { return types.ExprString(e) == types.ExprString(tested) }) {
			return false
		}
	}
	return true
}

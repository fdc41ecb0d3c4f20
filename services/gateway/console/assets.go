package console

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"

	"github.com/ringback-dev/ringback/internal/api/lenient"
)

const maxLogoBytes = 1 << 20

// An asset is a static file that comes from the settings and is not built in.
type asset struct {
	contentType string
	data        []byte
}

func (c *console) serveStatic(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "max-age=300")
	name := r.PathValue("file")
	custom := map[string]*asset{"logo": c.portal.logo, "theme.css": c.portal.theme}[name]
	if custom == nil {
		http.ServeFileFS(w, r, files, "static/"+name)
		return
	}
	w.Header().Set("Content-Type", custom.contentType)
	// An SVG logo may have its own styles, but must not run scripts if a user opens it by itself.
	w.Header().Set("Content-Security-Policy",
		"sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'")
	_, _ = w.Write(custom.data) // This fails only if the client has disconnected.
}

func (c *console) logoLink() string {
	if c.portal.logo != nil {
		return c.link("static/logo")
	}
	return c.link("static/logo.svg")
}

// readLogo reads an image, and detects its format from its content.
func readLogo(path string) (*asset, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxLogoBytes+1))
	if err != nil {
		return nil, err
	}
	switch contentType := http.DetectContentType(data); {
	case len(data) > maxLogoBytes:
		return nil, fmt.Errorf("%s is larger than 1 MiB: use a smaller image", path)
	case strings.HasPrefix(contentType, "image/"):
		return &asset{contentType, data}, nil
	case isSVG(data):
		return &asset{"image/svg+xml", data}, nil
	}
	return nil, fmt.Errorf("%s is not an image that browsers can show: "+
		"use PNG, JPEG, GIF, WebP, or well-formed SVG with an xmlns attribute", path)
}

// isSVG reports whether data is a complete XML document whose root is an svg element in the SVG namespace.
func isSVG(data []byte) bool {
	text, err := lenient.Text(data)
	if err != nil {
		return false
	}
	decoder := xml.NewDecoder(bytes.NewReader(bytes.ToValidUTF8(text, []byte("?"))))
	decoder.Strict = false // Drawing programs declare entities of their own, which the decoder does not read.
	// Only the markup matters here, and it is ASCII in any encoding that the document declares.
	decoder.CharsetReader = func(_ string, input io.Reader) (io.Reader, error) { return input, nil }
	var root struct{ XMLName xml.Name }
	if decoder.Decode(&root) != nil {
		return false
	}
	isEntity := strings.HasPrefix(root.XMLName.Space, "&")
	return root.XMLName.Local == "svg" && (root.XMLName.Space == "http://www.w3.org/2000/svg" || isEntity)
}

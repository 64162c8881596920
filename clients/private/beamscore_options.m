function options = beamscore_options(pairs, names)
%BEAMSCORE_OPTIONS Name-value PAIRS, in any letter case, as a struct.
%   It has a field for each of NAMES, and for url, api_key and timeout. One that
%   was not given is [].

  names = [names, {'url', 'api_key', 'timeout'}];
  is_text = @(value) ischar(value) || isa(value, 'string');
  if mod(numel(pairs), 2) ~= 0 || ~all(cellfun(is_text, pairs(1:2:end)))
    error('beamscore:usage', 'Options come in pairs: ''name'', value.');
  end
  options = cell2struct(cell(size(names)), names, 2);
  for i = 1:2:numel(pairs)
    known = strcmpi(char(pairs{i}), names);
    if ~any(known)
      error('beamscore:usage', 'Unknown option ''%s''; the options are %s.', ...
            char(pairs{i}), strjoin(names, ', '));
    end
    value = pairs{i + 1};
    if is_text(value)
      value = char(value);
    end
    options.(names{known}) = value;
  end
end
